-- A journal as the first release wrote it, for RTS-96. Every later release must open it: never edit it.
PRAGMA application_id = 1196575562;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE events (
    grid TEXT NOT NULL REFERENCES grids,
    state_version INTEGER NOT NULL,
    source TEXT NOT NULL,
    id TEXT NOT NULL,
    received_s REAL NOT NULL,
    event TEXT NOT NULL,
    PRIMARY KEY (grid, state_version),
    UNIQUE (grid, source, id)
);
INSERT INTO "events" VALUES('rts96',1,'test','1',1.79775032991010498993e+09,'{"specversion": "1.0", "id": "1", "source": "test", "subject": "rts96", "type": "gridrisk.outage", "data": {"elements": ["branch:22", "branch:23"]}, "time": "2026-01-15T17:00:00Z"}');
INSERT INTO "events" VALUES('rts96',2,'test','2',1.79775032991916084291e+09,'{"specversion": "1.0", "id": "2", "source": "test", "subject": "rts96", "type": "gridrisk.state", "data": {"generation_mw": {"12": {"value": 120.0, "validity": "GOOD"}}}, "time": "2026-01-15T17:00:01Z"}');
INSERT INTO "events" VALUES('rts96',3,'test','3',1.79775032992972397805e+09,'{"specversion": "1.0", "id": "3", "source": "test", "subject": "rts96", "type": "gridrisk.restoration", "data": {"elements": ["branch:23"]}, "time": "2026-01-15T17:00:02Z"}');
INSERT INTO "events" VALUES('rts96',4,'test','4',1.7977503299405062199e+09,'{"specversion": "1.0", "id": "4", "source": "test", "subject": "rts96", "type": "gridrisk.outage", "data": {"elements": ["branch:113-215"]}, "time": "2026-01-15T17:00:03Z"}');
CREATE TABLE grids (name TEXT PRIMARY KEY, network TEXT NOT NULL);
INSERT INTO "grids" VALUES('rts96','eb6b48fd7cb777c200fca8d156a022a8a664fe514f3f89036f73ebfb75effadc');
CREATE TABLE journal (id TEXT NOT NULL);
INSERT INTO "journal" VALUES('9743fc3281d4417397060e0aaafa7ee7');
COMMIT;
