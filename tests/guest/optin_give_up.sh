#!/bin/bash
# A device whose servers keep dying, or cannot start, fails after a minute and not before.
# shellcheck source=tests/guest/harness.sh
. tests/guest/harness.sh

guest_setup mkfs.ext4 e2fsck
guest_run inside/give_up.sh
