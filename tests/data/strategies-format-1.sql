-- A strategy store as the first release wrote it, for RTS-96. Every later release must open it: never edit it.
PRAGMA application_id = 1196575571;
PRAGMA user_version = 1;
BEGIN TRANSACTION;
CREATE TABLE strategies (
    network TEXT NOT NULL,
    outages TEXT NOT NULL,
    set_points TEXT NOT NULL,
    saved_s REAL NOT NULL,
    pinned INTEGER NOT NULL,
    PRIMARY KEY (network, outages)
);
INSERT INTO "strategies" VALUES('eb6b48fd7cb777c200fca8d156a022a8a664fe514f3f89036f73ebfb75effadc','["branch:22", "branch:23", "branch:24"]','{"gen:33": 223.3, "gen:12": 167.0, "gen:13": 167.0, "gen:14": 164.9, "gen:22": 84.3, "gen:31": 84.3, "gen:32": 125.0, "gen:28": 40.2, "gen:1": 20.0, "gen:2": 20.0, "gen:5": 20.0, "gen:6": 20.0}',1.79775328688542103761e+09,1);
COMMIT;
