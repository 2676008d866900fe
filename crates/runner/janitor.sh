#!/bin/sh
# Outlives a pool just long enough to kill what its jobs had started.
#
# Each line on stdin lists the sessions of the pool's runners. The end of input means that the pool is gone. This
# process holds the pool's control socket open, so the supervisor hands the jobs back only after it has finished.

trap '' HUP INT QUIT TERM TSTP USR1 USR2

sessions=
while read -r line; do
  sessions=$line
done

rounds=0
while [ -n "$sessions" ] && [ "$rounds" -lt 200 ]; do
  rounds=$((rounds + 1))
  found=
  for stat in /proc/[0-9]*/stat; do
    { read -r line <"$stat"; } 2>/dev/null || continue
    # shellcheck disable=SC2086 # The fields after the name are split on purpose.
    set -- ${line##*) }
    # A zombie with one thread can do no more.
    [ "$1" = Z ] && [ "${18}" -le 1 ] && continue
    case " $sessions " in
      *" $4 "*) kill -KILL "${line%% *}" 2>/dev/null && found=yes ;;
    esac
  done
  [ -n "$found" ] || break
  sleep 0.01
done
