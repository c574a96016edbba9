#!/usr/bin/env bash
# Fills the current folder with ten days of backups, always the same, for the screen tests and the picture in the docs.
set -euo pipefail
export TZ=UTC NO_FAKE_STAT=1 FAKETIME_DONT_FAKE_MONOTONIC=1

mkdir -p data home/{letters,photos}
echo "Dear all" >home/letters/welcome.txt
echo "Notes" >home/notes.txt
find home -exec touch -d '2026-02-27 10:00' {} +
cat >lastset.toml <<'END'
[sources.mail]
engine = "sqlite"
databases = ["data/priv.db", "data/pub.db"]

[sources.home]
engine = "files"
paths = ["home"]

[pools.disk]
kind = "disk"
path = "media"
compression = "none"

[jobs.weekly]
type = "full"
schedule = "0 10 * * sun"

[jobs.nightly]
source = "mail"
type = "incremental"
schedule = "0 23 * * *"
END
touch -d '2026-03-11 08:00' lastset.toml

at() {
    for name in priv pub; do
        sqlite3 "data/$name.db" "CREATE TABLE IF NOT EXISTS t (id INTEGER PRIMARY KEY, v); INSERT INTO t (v) VALUES ('$1')"
    done
    faketime -f "2026-03-$1:00:00" lastset "${@:2}" >/dev/null
}

at "01 00" init
for day in 01 02 03 04 05 06 07 08 09 10; do
    at "$day 06" roll mail
    at "$day 14" roll mail
    case $day in
    01 | 08) at "$day 23" backup mail --type full ;;
    04) at "$day 23" backup mail --type differential ;;
    06) at "$day 23" backup mail --type copy ;;
    *) at "$day 23" backup mail --type incremental ;;
    esac
done
at "11 01" backup home
at "11 02" heal home
at "11 06" roll mail
at "11 08" roll mail
