"""From files as people have them to one long, typed table. What is ambiguous is refused."""
