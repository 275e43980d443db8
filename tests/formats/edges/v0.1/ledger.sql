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
INSERT INTO "dataflow_bars" VALUES(1,4,'sample','bins','2024-07-02 23:00:00.000000','2024-07-02 23:00:00.000000','2024-07-02 23:00:00.000000','replay','{"data": "6279a1970c", "bins": "239a427575", "total": "ef46f2c7fe"}');
INSERT INTO "dataflow_bars" VALUES(2,4,'sample','bins','2024-07-03 05:00:00.000000','2024-07-03 05:00:00.000000','2024-07-03 05:00:00.000000','replay','{"data": "dcc1264555", "bins": "a77ee81a81", "total": "2842aea262"}');
INSERT INTO "dataflow_bars" VALUES(3,4,'sample','bins','2024-07-03 11:00:00.000000','2024-07-03 11:00:00.000000','2024-07-03 11:00:00.000000','replay','{"data": "76cc01f10c", "bins": "39116bfb77", "total": "43117b2459"}');
INSERT INTO "dataflow_bars" VALUES(4,4,'sample','bins','2024-07-03 17:00:00.000000','2024-07-03 17:00:00.000000','2024-07-03 17:00:00.000000','replay','{"data": "498e7c82b7", "bins": "634e399cff", "total": "98e659ff98"}');
INSERT INTO "dataflow_bars" VALUES(5,4,'sample','total','2024-07-02 23:00:00.000000','2024-07-02 23:00:00.000000','2024-07-02 23:00:00.000000','replay','{"data": "6279a1970c", "bins": "239a427575", "total": "ef46f2c7fe"}');
INSERT INTO "dataflow_bars" VALUES(6,4,'sample','total','2024-07-03 05:00:00.000000','2024-07-03 05:00:00.000000','2024-07-03 05:00:00.000000','replay','{"data": "dcc1264555", "bins": "a77ee81a81", "total": "2842aea262"}');
INSERT INTO "dataflow_bars" VALUES(7,4,'sample','total','2024-07-03 11:00:00.000000','2024-07-03 11:00:00.000000','2024-07-03 11:00:00.000000','replay','{"data": "76cc01f10c", "bins": "39116bfb77", "total": "43117b2459"}');
INSERT INTO "dataflow_bars" VALUES(8,4,'sample','total','2024-07-03 17:00:00.000000','2024-07-03 17:00:00.000000','2024-07-03 17:00:00.000000','replay','{"data": "498e7c82b7", "bins": "634e399cff", "total": "98e659ff98"}');
CREATE TABLE dataflow_batches (
	id INTEGER NOT NULL, 
	run_id INTEGER NOT NULL, 
	dataset TEXT NOT NULL, 
	shape JSON NOT NULL, 
	PRIMARY KEY (id), 
	FOREIGN KEY(run_id) REFERENCES dataflow_runs (id)
);
INSERT INTO "dataflow_batches" VALUES(1,1,'seen','{"grid": {"kind": "fixed", "step": 21600000000000, "phase": 18000000000000, "tz": "Europe/Berlin"}, "entities": null, "kinds": [["x", "float"]]}');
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
INSERT INTO "dataflow_captures" VALUES(1,4,'sample','bins','data','captures/sample/ed39a31e388f4885bf926decae11ee2d.parquet','captures/sample/ed39a31e388f4885bf926decae11ee2d.parquet',0,'488f28a04d84369a9332b00512ce6bd30771b4d537eb85bb59bfcfa9f3047eab',24,NULL);
INSERT INTO "dataflow_captures" VALUES(2,4,'sample','bins','total','captures/sample/06946b5c215d4afe8e2a7f27a6346efd.parquet','captures/sample/06946b5c215d4afe8e2a7f27a6346efd.parquet',0,'5f6ea2212244883f6b20db727f321e97783ebec54c487b3ed57df39a024a259e',4,NULL);
INSERT INTO "dataflow_captures" VALUES(3,4,'sample','(carried) bins/total','data','captures/sample/36fb1b3ade51473d872dd5a76bebd596.parquet','captures/sample/36fb1b3ade51473d872dd5a76bebd596.parquet',0,'406a2b60c485a70ffd24cc40962dc6e9b6c78fd2349477536964827fa8e1e3da',68,NULL);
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
INSERT INTO "dataflow_cells" VALUES(1,'float','x',NULL,4643615836098002944,279.0,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(2,'float','x',NULL,4644249154795601920,315.0,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(3,'float','x',NULL,4644882473493200896,351.0,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(4,'float','x',NULL,4645515792190799872,387.0,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(5,'float','x',NULL,4653102422422454272,1225.0,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(6,'float','x',NULL,4654487807073452032,1540.0,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(7,'float','x',NULL,4656031521398849536,1891.0,NULL,NULL);
INSERT INTO "dataflow_cells" VALUES(8,'float','x',NULL,4657227790049869824,2278.0,NULL,NULL);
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
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-06-30 23:00:00.000000','2026-12-21 06:38:16.578759','x','float',NULL,4607182418800017408,1.0,NULL);
INSERT INTO "dataflow_observations" VALUES(1,'seen','2024-07-01 05:00:00.000000','2026-12-21 06:38:16.578759','x','float',NULL,4607182418800017408,1.0,NULL);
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
INSERT INTO "dataflow_runs" VALUES(1,'seen','ingest','succeeded','2026-12-21 06:38:15.354629','2026-12-21 06:38:16.586097','sample@localhost','{"new": 2, "revised": 0, "unchanged": 0}',NULL,NULL,NULL,NULL,NULL,NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(2,'sample','fit','succeeded','2026-12-21 06:38:16.695049','2026-12-21 06:38:36.278356','sample@localhost','{}','2026-12-21 06:38:16.823074',NULL,'934a68856f3041ba84300da75e0042f8','906d667b75b401e7','99f163f285564285',NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(3,'sample','save_state','succeeded','2026-12-21 06:38:36.286348','2026-12-21 06:38:36.678421','sample@localhost','{"promoted": true, "forced": false, "replaced": null}',NULL,1,'934a68856f3041ba84300da75e0042f8','906d667b75b401e7','99f163f285564285',NULL,NULL);
INSERT INTO "dataflow_runs" VALUES(4,'sample','predict','succeeded','2026-12-21 06:38:36.851544','2026-12-21 06:38:36.954832','sample@localhost','{"libraries": {"python": "3.11.7", "dataflow-mlops": "0.1.0", "llvmlite": "0.50.0", "numba": "0.68.1", "numpy": "2.4.6", "pandas": "3.1.2", "scikit-learn": "1.9.1", "scipy": "1.17.1"}, "outputs": ["bins", "total"], "tz": "Europe/Berlin", "carry": {"file": "checkpoints/sample/bfc765108183402bb516173cb4f77832.zip", "stop": 79631, "parent": null, "pieces": [{"node": "total", "bars": [79619, 79631], "files": ["captures/sample/36fb1b3ade51473d872dd5a76bebd596.parquet"]}]}, "bars": 4}','2024-07-03 17:00:00.000000',1,'934a68856f3041ba84300da75e0042f8','906d667b75b401e7','99f163f285564285',NULL,NULL);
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