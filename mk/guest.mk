# The pause of a restart, as a client of the kernel's device sees it.
.PHONY: bench-pause
bench-pause: all $(BUILD)/tests/bench/modeldisk
	BUILD=$(BUILD) tests/guest/pause/run.sh
