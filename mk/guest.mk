# dcd beside the kernel's caches, in a QEMU guest. docs/peers.md has the variables.
.PHONY: bench-peers
bench-peers: all $(BUILD)/tests/bench/modeldisk
	BUILD=$(BUILD) tests/guest/peers/run.sh

# The pause of a restart, as a client of the kernel's device sees it.
.PHONY: bench-pause
bench-pause: all $(BUILD)/tests/bench/modeldisk
	BUILD=$(BUILD) tests/guest/pause/run.sh
