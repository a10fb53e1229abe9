# shellcheck shell=bash source=tests/guest/inside/events.sh
. /source/tests/guest/inside/events.sh

ARRANGEMENTS=("$LOCAL "{flush=durable,flush=ordered,flush=always,mode=writethrough} "data=$REMOTE")

# Each file system meets every event, and so does each arrangement. Plain kills make up the number.
ride_out_everything() {
    local runs=$((2 * ${#ARRANGEMENTS[@]})) types=(ext4 xfs) run arrangement events place count
    for ((run = 0; run < runs; run++)); do
        arrangement=${ARRANGEMENTS[run / 2]}
        if (((run + run / 2) % 2)); then
            events=(terminate_server upgrade kill_supervisor kill_both_supervisors)
        else
            events=(kill_successor_too restart kill_after_install)
            # A successor must await a remote disk's writes, on a connection that only these hold.
            [[ $arrangement != "$LOCAL"* ]] || events+=(kill_everything)
        fi
        for ((count = deaths + 2; count < ${kills:?} * (run + 1) / runs; count++)); do
            place=$((RANDOM % (${#events[@]} + 1)))
            events=("${events[@]:0:place}" kill_server "${events[@]:place}")
        done
        ride_out "${types[run % 2]}" "$arrangement" "${events[@]}"
    done
    ((deaths >= kills)) || fail "only $deaths servers were killed"
}

if ((${kills:?} == 0)); then
    ride_out ext4 "$LOCAL flush=durable" kill_server upgrade terminate_server
    ride_out xfs "$LOCAL flush=ordered" kill_server kill_supervisor
    ride_out ext4 "data=$REMOTE mode=writethrough" kill_both_supervisors kill_server
else
    ride_out_everything
fi
echo "Result: $deaths servers killed under load, on Linux $(uname -r)"
