"""The nodes that learn from data with a scikit-learn estimator.

Start with `model.py`, which holds `Model`. `transform.py` holds `Transform`, and
`base.py` what those two share. `online_model.py` holds `OnlineModel`, which learns bar by bar and
needs no fit. `fitting.py` prepares an estimator's fit, and `estimators.py` evaluates fitted
estimators, bit-exactly where they are linear. `categories.py` encodes text features, in the form
that `text_support.py` chooses for the estimator.

These modules may import the other nodes, of which only `forecasting/` imports them.
`nodes/__init__.py` exports them, and says how to add one.
"""
