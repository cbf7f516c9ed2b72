#!/usr/bin/env bash
# Runs tests/slurm against a real one-node SLURM on loopback, which is started and stopped here.
# Needs root. Usage: slurm_test.sh VENV
set -euo pipefail
cd "$(dirname "$0")/.."
[ "$(id -u)" = 0 ] || { echo "the SLURM test needs root, to run the daemons" >&2; exit 1; }
if ! command -v slurmctld >/dev/null; then
    echo "installing with apt-get: slurm-wlm munge"
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurm-wlm munge >/dev/null
fi
# The daemons listen on the address of the host's name, so give them a name that is loopback.
if [ "$(hostname)" != localhost ]; then
    exec unshare --uts bash -c 'hostname localhost && exec bash scripts/slurm_test.sh "$1"' - "$1"
fi

bin=$(cd "$1/bin" && pwd) scratch=$(mktemp -d) daemons=()
stop() {
    scancel --user=root 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$scratch"
}
trap stop EXIT
chmod 755 "$scratch"
export SLURM_CONF=$scratch/slurm.conf PATH=$bin:$PATH
mkdir "$scratch/state" "$scratch/spool"
# From release 24, slurmd will not start without systemd unless cgroups are off.
release=$(slurmd -V | tr -dc '0-9.' | cut -d. -f1)
[ "$release" -lt 24 ] || echo CgroupPlugin=disabled >"$scratch/cgroup.conf"
cat >"$SLURM_CONF" <<EOF
ClusterName=fggk
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthInfo=socket=$scratch/munge.socket,cred_expire=5
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=test Nodes=localhost Default=YES MaxTime=INFINITE State=UP
EOF
(umask 077 && head -c 128 /dev/urandom >"$scratch/munge.key")
munged --foreground --force --key-file="$scratch/munge.key" --socket="$scratch/munge.socket" \
    --pid-file="$scratch/munge.pid" --seed-file="$scratch/munge.seed" 2>"$scratch/munged.log" &
daemons+=($!)
for _ in $(seq 50); do [ -S "$scratch/munge.socket" ] || sleep 0.1; done
for daemon in slurmctld slurmd; do
    $daemon -D >"$scratch/$daemon.log" 2>&1 &
    daemons+=($!)
done
for _ in $(seq 30); do [ "$(sinfo -h -o %t 2>/dev/null)" = idle ] && break || sleep 1; done
FGGK_TEST_SLURM=1 python -m pytest tests/slurm || { tail -n 15 "$scratch"/*.log; exit 1; }
