#!/bin/sh
# Regenerate one output: nightly.sh CONFIG OUTPUT [options of `mapcube run`]
#
# It is silent when all went well, so cron sends mail only after a failure. Then it prints why, and which run users
# still see. MAPCUBE is the command, if it is not on the PATH, and MAPCUBE_TIME_LIMIT ends a run that hangs.
set -u
if [ "$#" -lt 2 ]; then
    echo "usage: $0 CONFIG OUTPUT [options of mapcube run]" >&2
    exit 2
fi
config=$1 output=$2 mapcube=${MAPCUBE:-mapcube} limit=${MAPCUBE_TIME_LIMIT:-8h}
shift 2

said=$(timeout --kill-after 120 "$limit" "$mapcube" run "$config" --output "$output" "$@" 2>&1)
status=$?
[ "$status" -eq 0 ] && exit 0
{
    echo "$said"
    case $status in 124 | 137) echo "The run was killed, or ended at its time limit of $limit." && status=1 ;; esac
    "$mapcube" runs "$output"
} >&2
exit "$status"
