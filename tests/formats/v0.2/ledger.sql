BEGIN TRANSACTION;
CREATE TABLE dataflow_bars (
	id INTEGER NOT NULL, 
	run_id INTEGER NOT NULL, 
	system TEXT NOT NULL, 
	output TEXT NOT NULL, 
	time DATETIME NOT NULL, 
	decided_at DATETIME NOT NULL, 
	known_at DATETIME NOT NULL, 
	mode TEXT NOT NULL, 
	digests JSON NOT NULL, 
	PRIMARY KEY (id), 
	CONSTRAINT dataflow_bars_once UNIQUE (system, output, time), 
	FOREIGN KEY(run_id) REFERENCES dataflow_runs (id)
);
INSERT INTO "dataflow_bars" VALUES(1,3,'sample','model','2024-01-03 00:00:00.000000','2024-01-03 00:10:00.000000','2024-01-03 00:10:00.000000','replay','{"data": "c906bf427b", "smooth": "99a4f7944c", "centred": "52434d9629", "model": "0cbcf613a3", "total": "bfc4f92ded"}');
INSERT INTO "dataflow_bars" VALUES(2,3,'sample','model','2024-01-03 01:00:00.000000','2024-01-03 01:10:00.000000','2024-01-03 01:10:00.000000','replay','{"data": "fd2ec20590", "smooth": "e2b84caee2", "centred": "0df5446ee2", "model": "65138c32aa", "total": "47debd7e59"}');
INSERT INTO "dataflow_bars" VALUES(3,3,'sample','model','2024-01-03 02:00:00.000000','2024-01-03 02:10:00.000000','2024-01-03 02:10:00.000000','replay','{"data": "37c08fb1e8", "smooth": "61f0f8a73b", "centred": "e9a5b1dda1", "model": "2bbfe24863", "total": "7ebffabdfc"}');
INSERT INTO "dataflow_bars" VALUES(4,3,'sample','model','2024-01-03 03:00:00.000000','2024-01-03 03:10:00.000000','2024-01-03 03:10:00.000000','replay','{"data": "03e3de2c25", "smooth": "61cf386642", "centred": "459efccaeb", "model": "6d7791448a", "total": "939e2695e3"}');
INSERT INTO "dataflow_bars" VALUES(5,3,'sample','model','2024-01-03 04:00:00.000000','2024-01-03 04:10:00.000000','2024-01-03 04:10:00.000000','replay','{"data": "80426ead8f", "smooth": "4227ec78ec", "centred": "6193b58294", "model": "f24e71e49e", "total": "b49087aacd"}');
INSERT INTO "dataflow_bars" VALUES(6,3,'sample','model','2024-01-03 05:00:00.000000','2024-01-03 05:10:00.000000','2024-01-03 05:10:00.000000','replay','{"data": "c42ca86b99", "smooth": "bac4ba2d72", "centred": "b0fdbfdca2", "model": "f173aa1ac1", "total": "0b51d3239f"}');
INSERT INTO "dataflow_bars" VALUES(7,3,'sample','total','2024-01-03 00:00:00.000000','2024-01-03 00:10:00.000000','2024-01-03 00:10:00.000000','replay','{"data": "c906bf427b", "smooth": "99a4f7944c", "centred": "52434d9629", "model": "0cbcf613a3", "total": "bfc4f92ded"}');
INSERT INTO "dataflow_bars" VALUES(8,3,'sample','total','2024-01-03 01:00:00.000000','2024-01-03 01:10:00.000000','2024-01-03 01:10:00.000000','replay','{"data": "fd2ec20590", "smooth": "e2b84caee2", "centred": "0df5446ee2", "model": "65138c32aa", "total": "47debd7e59"}');
INSERT INTO "dataflow_bars" VALUES(9,3,'sample','total','2024-01-03 02:00:00.000000','2024-01-03 02:10:00.000000','2024-01-03 02:10:00.000000','replay','{"data": "37c08fb1e8", "smooth": "61f0f8a73b", "centred": "e9a5b1dda1", "model": "2bbfe24863", "total": "7ebffabdfc"}');
INSERT INTO "dataflow_bars" VALUES(10,3,'sample','total','2024-01-03 03:00:00.000000','2024-01-03 03:10:00.000000','2024-01-03 03:10:00.000000','replay','{"data": "03e3de2c25", "smooth": "61cf386642", "centred": "459efccaeb", "model": "6d7791448a", "total": "939e2695e3"}');
INSERT INTO "dataflow_bars" VALUES(11,3,'sample','total','2024-01-03 04:00:00.000000','2024-01-03 04:10:00.000000','2024-01-03 04:10:00.000000','replay','{"data": "80426ead8f", "smooth": "4227ec78ec", "centred": "6193b58294", "model": "f24e71e49e", "total": "b49087aacd"}');
INSERT INTO "dataflow_bars" VALUES(12,3,'sample','total','2024-01-03 05:00:00.000000','2024-01-03 05:10:00.000000','2024-01-03 05:10:00.000000','replay','{"data": "c42ca86b99", "smooth": "bac4ba2d72", "centred": "b0fdbfdca2", "model": "f173aa1ac1", "total": "0b51d3239f"}');
CREATE TABLE dataflow_batches (
	id INTEGER NOT NULL, 
	run_id INTEGER NOT NULL, 
	dataset TEXT NOT NULL, 
	shape JSON NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(run_id) REFERENCES dataflow_runs (id)
);
INSERT INTO "dataflow_batches" VALUES(1,5,'seen','{"grid": {"kind": "fixed", "step": 3600000000000, "phase": 0, "tz": "UTC"}, "entities": ["a", "b"], "kinds": [["x", "float"]]}');
CREATE TABLE dataflow_captures (
	id INTEGER NOT NULL, 
	run_id INTEGER NOT NULL, 
	system TEXT NOT NULL, 
	lane TEXT NOT NULL, 
	source TEXT NOT NULL, 
	file TEXT NOT NULL, 
	base TEXT NOT NULL, 
	depth INTEGER NOT NULL, 
	sha256 TEXT NOT NULL, 
	rows BIGINT NOT NULL, 
	parent TEXT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(run_id) REFERENCES dataflow_runs (id)
);
INSERT INTO "dataflow_captures" VALUES(1,3,'sample','model','data','captures/sample/85b4e41b5d954e9585828c0b733f9ca4.parquet','captures/sample/85b4e41b5d954e9585828c0b733f9ca4.parquet',0,'db2811354b1f103b94d594bcedd808b3a3a252570bec6882ce86b539bf7a644d',16,NULL);
INSERT INTO "dataflow_captures" VALUES(2,3,'sample','model','total','captures/sample/4cb494018caf4d8595282791c3f30754.parquet','captures/sample/4cb494018caf4d8595282791c3f30754.parquet',0,'a5e3b21049aae3739f5a53e230dab5cbe3f2d622cb2b74dd8f8fed34601b7b8a',11,NULL);
INSERT INTO "dataflow_captures" VALUES(3,3,'sample','(carried) model/total','data','captures/sample/ed2ccd3ddb5a40d08cbc39863b2bccb0.parquet','captures/sample/ed2ccd3ddb5a40d08cbc39863b2bccb0.parquet',0,'99f8496e40ce66cd124b985289f693b4944877e3764c09e4d6dfb111fdf152e6',60,NULL);
CREATE TABLE dataflow_cells (
	bar_id BIGINT NOT NULL, 
	kind TEXT NOT NULL, 
	field TEXT NOT NULL, 
	entity TEXT, 
	bits BIGINT, 
	value DOUBLE, 
	target_time DATETIME, 
	text TEXT
);
INSERT INTO "dataflow_cells" VALUES(1,'float','x','a',4636993875674218505,1.03646282487781846268e+02,'2024-01-03 01:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(1,'float','x','b',4637269909880243555,1.07568964486029969404e+02,'2024-01-03 01:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(2,'float','x','a',4636973575091014383,1.03357793849234198542e+02,'2024-01-03 02:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(2,'float','x','b',4637246740736369286,1.07239711148557120173e+02,'2024-01-03 02:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(3,'float','x','a',9221120237041090560,NULL,'2024-01-03 03:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(3,'float','x','b',4637222468299929574,1.06894779080728397958e+02,'2024-01-03 03:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(4,'float','x','a',9221120237041090560,NULL,'2024-01-03 04:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(4,'float','x','b',4637186500962296183,1.06383652471127660983e+02,'2024-01-03 04:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(5,'float','x','a',4636963204140899233,1.03210413783889194401e+02,'2024-01-03 05:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(5,'float','x','b',4637153843502359117,1.05919562052594486091e+02,'2024-01-03 05:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(6,'float','x','a',4636962983482386145,1.03207278037818028337e+02,'2024-01-03 06:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(6,'float','x','b',4637111918384872343,1.05323770299072165816e+02,'2024-01-03 06:00:00.000000',NULL);
INSERT INTO "dataflow_cells" VALUES(7,'float','x','a',4657718018304230032,2.50093000000000029105e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(7,'float','x','b',4658133765640924693,2.68999000000000023638e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(8,'float','x','a',4657936469274436568,2.60027000000000043647e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(8,'float','x','b',4658373833009733305,2.79916000000000030913e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(9,'float','x','a',9221120237041090560,NULL,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(9,'float','x','b',4658616297313890469,2.90942000000000052743e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(10,'float','x','a',4658155645922317436,2.69994000000000050924e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(10,'float','x','b',4658856166770606081,3.01850000000000045466e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(11,'float','x','a',4658376757710663190,2.80049000000000069127e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(11,'float','x','b',4659092979584996476,3.12619000000000050922e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(12,'float','x','a',4658596286202264946,2.90032000000000061848e+03,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(12,'float','x','b',4659331265744968091,3.23455000000000063666e+03,NULL,NULL);
CREATE TABLE dataflow_deliveries (
	id INTEGER NOT NULL, 
	reconciliation_id INTEGER NOT NULL, 
	recipient TEXT NOT NULL, 
	status TEXT NOT NULL, 
	attempted_at DATETIME NOT NULL, 
	error TEXT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(reconciliation_id) REFERENCES dataflow_reconciliations (id)
);
CREATE TABLE dataflow_findings (
	id INTEGER NOT NULL, 
	reconciliation_id INTEGER NOT NULL, 
	cause TEXT NOT NULL, 
	content JSON NOT NULL, 
	node TEXT, 
	PRIMARY KEY (id), 
	FOREIGN KEY(reconciliation_id) REFERENCES dataflow_reconciliations (id)
);
INSERT INTO "dataflow_findings" VALUES(1,1,'late_data','{"cause": "late_data", "node": "data", "fails": false, "title": "Late data", "summary": "1 row of ''data'' arrived after production had to decide.", "advice": "Nothing, unless it is common: a longer embargo would wait for such rows.", "outputs": ["model", "total"], "bars": {"count": 4, "first": "2024-01-03 02:00+00:00", "last": "2024-01-03 05:00+00:00"}, "entities": ["a"], "cells": 6, "largest_difference": 99.84000000000015, "example": {"output": "model", "time": "2024-01-03 02:00+00:00", "entity": "a", "field": "x", "production": null, "research": 103.14769886246579}, "rows": [{"time": "2024-01-03 02:00+00:00", "entity": "a", "needed_at": "2024-01-03 02:10+00:00", "known_at": "2024-01-03 04:05+00:00", "late_by": "1h 55min", "values": [{"field": "x", "old": null, "new": 99.84}]}], "more_rows": 0, "changes": [], "command": "dataflow replay /moved/sample/system/system.yaml --bar 2024-01-03T02:00+00:00"}','data');
CREATE TABLE dataflow_observations (
	batch_id BIGINT NOT NULL, 
	dataset TEXT NOT NULL, 
	time DATETIME NOT NULL, 
	known_at DATETIME NOT NULL, 
	field TEXT NOT NULL, 
	kind TEXT NOT NULL, 
	entity TEXT, 
	bits BIGINT, 
	value DOUBLE, 
	text TEXT
);
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-01-01 00:00:00.000000','2024-01-01 00:05:00.000000','x','float','a',4636746439291379384,100.13,NULL);
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-01-01 00:00:00.000000','2024-01-01 00:05:00.000000','x','float','b',4636728143417893192,99.87,NULL);
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-01-01 01:00:00.000000','2024-01-01 01:05:00.000000','x','float','a',4636791475287653089,100.77,NULL);
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-01-01 01:00:00.000000','2024-01-01 01:05:00.000000','x','float','b',4636735180292310958,99.97,NULL);
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-01-01 02:00:00.000000','2024-01-01 02:05:00.000000','x','float','a',4636753476165797151,100.23,NULL);
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-01-01 02:00:00.000000','2024-01-01 02:05:00.000000','x','float','b',4636760513040214917,100.33,NULL);
CREATE TABLE dataflow_reconciliations (
	id INTEGER NOT NULL, 
	run_id INTEGER NOT NULL, 
	system TEXT NOT NULL, 
	"key" TEXT NOT NULL, 
	start_time DATETIME NOT NULL, 
	end_time DATETIME NOT NULL, 
	verdict TEXT NOT NULL, 
	cells BIGINT NOT NULL, 
	differing BIGINT NOT NULL, 
	folder TEXT NOT NULL, 
	recipients JSON NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(run_id) REFERENCES dataflow_runs (id)
);
INSERT INTO "dataflow_reconciliations" VALUES(1,4,'sample','7f837823d0','2024-01-03 00:00:00.000000','2024-01-03 06:00:00.000000','explained',24,6,'reports/sample/2024-01-03-7f837823d0','[]');
CREATE TABLE dataflow_runs (
	id INTEGER NOT NULL, 
	system TEXT NOT NULL, 
	job TEXT NOT NULL, 
	status TEXT NOT NULL, 
	started_at DATETIME NOT NULL, 
	finished_at DATETIME NOT NULL, 
	operator TEXT NOT NULL, 
	details JSON NOT NULL, 
	as_of DATETIME, 
	model_version INTEGER, 
	mlflow_run TEXT, 
	config_fingerprint TEXT, 
	code_fingerprint TEXT, 
	airflow_run TEXT, 
	error TEXT, 
	PRIMARY KEY (id)
);
INSERT INTO "dataflow_runs" VALUES(1,'sample','fit','succeeded','2026-12-21 07:21:40.600493','2026-12-21 07:21:53.083175','sample@localhost','{}','2026-12-21 07:21:44.172143',NULL,'ba0fc685e9c2483488ed721e09b5772f','4fc0cad84e41e975','6c43d531d41d4f30',NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(2,'sample','save_state','succeeded','2026-12-21 07:21:53.092468','2026-12-21 07:21:53.296850','sample@localhost','{"promoted": true, "forced": false, "replaced": null}',NULL,1,'ba0fc685e9c2483488ed721e09b5772f','4fc0cad84e41e975','6c43d531d41d4f30',NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(3,'sample','predict','succeeded','2026-12-21 07:21:53.417002','2026-12-21 07:21:53.468607','sample@localhost','{"libraries": {"python": "3.11.7", "dataflow-mlops": "0.1.0", "llvmlite": "0.50.0", "numba": "0.68.1", "numpy": "2.4.6", "pandas": "3.1.2", "scikit-learn": "1.9.1", "scipy": "1.17.1"}, "outputs": ["model", "total"], "tz": "UTC", "wall_clock": true, "carry": {"file": "checkpoints/sample/8a09a9e977e44bd9bb616ca7fde83b7a.zip", "stop": 473406, "parent": null, "pieces": [{"node": "total", "bars": [473376, 473406], "files": ["captures/sample/ed2ccd3ddb5a40d08cbc39863b2bccb0.parquet"]}]}, "bars": 6}','2024-01-03 05:10:00.000000',1,'ba0fc685e9c2483488ed721e09b5772f','4fc0cad84e41e975','6c43d531d41d4f30',NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(4,'sample','reconcile','succeeded','2026-12-21 07:21:53.551346','2026-12-21 07:21:55.735494','sample@localhost','{}','2026-12-21 07:21:53.596860',NULL,NULL,'4fc0cad84e41e975','6c43d531d41d4f30',NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(5,'seen','ingest','succeeded','2026-12-21 07:21:55.751434','2026-12-21 07:21:55.754441','sample@localhost','{"new": 6, "revised": 0, "unchanged": 0}',NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(6,'sample','backtest','succeeded','2026-12-21 07:21:55.841719','2026-12-21 07:21:56.179689','sample@localhost','{}',NULL,NULL,'c4695180ba6d40efbe871d72bb240837','4fc0cad84e41e975','6c43d531d41d4f30',NULL,NULL);
CREATE TABLE dataflow_version (
	version_num VARCHAR(32) NOT NULL, 
	CONSTRAINT dataflow_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "dataflow_version" VALUES('0001');
CREATE INDEX dataflow_runs_by_system ON dataflow_runs (system, id);
CREATE INDEX dataflow_bars_by_time ON dataflow_bars (system, time);
CREATE INDEX dataflow_cells_by_bar ON dataflow_cells (bar_id);
CREATE INDEX dataflow_captures_by_run ON dataflow_captures (run_id);
CREATE INDEX dataflow_captures_by_base ON dataflow_captures (base);
CREATE INDEX dataflow_captures_by_source ON dataflow_captures (system, lane, source, id);
CREATE INDEX dataflow_reconciliations_by_time ON dataflow_reconciliations (system, start_time);
CREATE INDEX dataflow_deliveries_by_reconciliation ON dataflow_deliveries (reconciliation_id);
CREATE INDEX dataflow_batches_by_dataset ON dataflow_batches (dataset, id);
CREATE INDEX dataflow_observations_by_time ON dataflow_observations (dataset, time);
CREATE VIEW dataflow_predictions AS
        SELECT b.system, b.output, b.time, c.entity, c.field, c.value, c.text, c.target_time,
               b.decided_at, b.known_at, b.mode, r.model_version, b.run_id
        FROM dataflow_cells c
        JOIN dataflow_bars b ON b.id = c.bar_id
        JOIN dataflow_runs r ON r.id = b.run_id;
COMMIT;