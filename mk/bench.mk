# The benchmarks. They take real time and need a quiet machine, so they are apart from the tests.
MODELDISK := $(BUILD)/tests/bench/modeldisk
MODELDISK_OBJECTS := $(call objects,$(wildcard tests/bench/modeldisk*.c))

$(MODELDISK_OBJECTS): ALL_CPPFLAGS += $(shell $(PKG_CONFIG) --cflags fuse3)

$(MODELDISK): $(MODELDISK_OBJECTS) $(call objects,src/sim/model/model.c src/sim/model/model_disks.c)
	@mkdir -p $(@D)
	$(CC) $(ALL_LDFLAGS) $^ $(shell $(PKG_CONFIG) --libs fuse3) -lm -o $@

# For example: make bench BENCH="commit full/ssd --repeats 5". BENCH=--help lists the rest.
.PHONY: bench
bench: all $(MODELDISK)
	BUILD=$(BUILD) python3 -B tests/bench/bench.py $(BENCH)

# dcd beside the kernel's caches, in a guest. docs/peers.md explains the variables.
PEERS_RESULTS = $(or $(RESULTS),$(BUILD)/peers.tsv)
# $(call peers_flag,FLAG,VARIABLE): the value passes as it was typed, since some are shell code.
peers_flag = $(if $(value $(2)),'--$(1)=$(subst ','\'',$(value $(2)))')

.PHONY: bench-peers bench-mirror peers-page
bench-peers: all
	@python3 -B tests/peers/compare.py --build $(BUILD) --results $(PEERS_RESULTS) \
		$(call peers_flag,layouts,LAYOUTS) $(call peers_flag,works,WORKS) \
		$(call peers_flag,caches,CACHES) $(call peers_flag,model,MODEL) \
		$(call peers_flag,dcd-options,DCD_OPTIONS) $(call peers_flag,peer-options,PEER_OPTIONS) \
		$(call peers_flag,rounds,ROUNDS) $(call peers_flag,jobs,JOBS) $(call peers_flag,again,AGAIN) \
		$(call peers_flag,before,BEFORE) $(call peers_flag,after,AFTER)

# What a mirror and a replace cost, in the same guest. docs/peers.md has the method.
bench-mirror: all
	@python3 -B tests/peers/mirror.py --build $(BUILD) \
		$(call peers_flag,layouts,LAYOUTS) $(call peers_flag,works,WORKS) \
		$(call peers_flag,caches,CACHES) $(call peers_flag,dcd-options,DCD_OPTIONS) \
		$(call peers_flag,before,BEFORE) $(call peers_flag,after,AFTER)

peers-page:
	python3 -B tests/peers/publish.py $(PEERS_RESULTS) docs
