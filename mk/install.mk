# make install and make uninstall, under $(DESTDIR)$(PREFIX).
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
LIBEXECDIR ?= $(PREFIX)/libexec
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
DOCDIR ?= $(DATADIR)/doc/dcd
SYSTEMDDIR ?= $(PREFIX)/lib/systemd
UDEVDIR ?= $(PREFIX)/lib/udev

# nbdkit finds a plugin by its short name in one folder only. Under a private prefix, the plugin
# stays inside the prefix and is named by its path.
NBDKIT_PLUGINDIR = $(shell $(PKG_CONFIG) nbdkit --variable=plugindir)
PLUGINDIR ?= $(if $(filter /usr /usr/local,$(PREFIX:/=)),$(NBDKIT_PLUGINDIR),$(LIBDIR)/nbdkit/plugins)
PLUGIN_NAME = $(if $(subst $(NBDKIT_PLUGINDIR),,$(PLUGINDIR)),$(PLUGINDIR)/nbdkit-dcd-plugin.so,dcd)
# dcdctl looks there and in this folder, which gets a link if the plugin is in neither.
NEAR_PLUGINDIR = $(abspath $(BINDIR)/../lib/nbdkit/plugins)
PLUGIN_IS_ELSEWHERE = $(filter-out $(NBDKIT_PLUGINDIR) $(NEAR_PLUGINDIR),$(abspath $(PLUGINDIR)))

# The files in conf/ are written for /usr, so that they can be read and checked as they are.
RELOCATE = sed -e 's|/usr/libexec/dcd|$(LIBEXECDIR)/dcd|' -e 's|^PATH=/usr/bin:|PATH=$(BINDIR):|' \
	-e 's|/usr/bin/dcdctl|$(BINDIR)/dcdctl|' -e 's|@VERSION@|$(VERSION)|' \
	-e 's|@PREFIX@|$(PREFIX)|' -e 's|@LIBDIR@|$(LIBDIR)|' -e 's|@INCLUDEDIR@|$(INCLUDEDIR)|'

define newline


endef

# The one list of what is installed. $(1) is a verb, which gets how to place a file, its source,
# its folder and, if that differs, its name.
define each_installed_file
$(call $(1),program,$(BUILD)/dcdctl,$(BINDIR))
$(call $(1),program,$(BUILD)/dcd-ublk,$(BINDIR))
$(call $(1),data,$(BUILD)/nbdkit-dcd-plugin.so,$(PLUGINDIR))
$(if $(PLUGIN_IS_ELSEWHERE),$(call $(1),link,$(PLUGINDIR)/nbdkit-dcd-plugin.so,$(NEAR_PLUGINDIR)))
$(call $(1),data,$(BUILD)/libdcd.so.$(VERSION),$(LIBDIR))
$(call $(1),link,libdcd.so.$(VERSION),$(LIBDIR),libdcd.so.$(SOVERSION))
$(call $(1),link,libdcd.so.$(VERSION),$(LIBDIR),libdcd.so)
$(call $(1),data,include/dcd.h,$(INCLUDEDIR))
$(call $(1),text,conf/libdcd.pc.in,$(LIBDIR)/pkgconfig,libdcd.pc)
$(call $(1),text,conf/dcd@.service,$(SYSTEMDDIR)/system)
$(call $(1),text,conf/dcd-attach@.service,$(SYSTEMDDIR)/system)
$(call $(1),text,conf/dcd-scrub@.service,$(SYSTEMDDIR)/system)
$(call $(1),text,conf/dcd-scrub@.timer,$(SYSTEMDDIR)/system)
$(call $(1),script,conf/dcd-generator,$(SYSTEMDDIR)/system-generators)
$(call $(1),script,conf/nbd-device,$(LIBEXECDIR)/dcd)
$(call $(1),text,conf/61-ublk-dcd.rules,$(UDEVDIR)/rules.d)
$(call $(1),text,conf/64-bare-dcd.rules,$(UDEVDIR)/rules.d)
$(call $(1),text,conf/69-dcd.rules,$(UDEVDIR)/rules.d)
$(call $(1),data,conf/dcdctl.bash,$(DATADIR)/bash-completion/completions,dcdctl)
$(call $(1),text,man/nbdkit-dcd-plugin.1,$(MANDIR)/man1)
$(call $(1),text,man/dcdctl.8,$(MANDIR)/man8)
$(call $(1),link,dcdctl.8,$(MANDIR)/man8,dcd-ublk.8)
$(foreach file,$(wildcard docs/*.md docs/*.svg),$(call $(1),data,$(file),$(DOCDIR))$(newline))
$(foreach file,$(wildcard docs/charts/*),$(call $(1),data,$(file),$(DOCDIR)/charts)$(newline))
$(foreach file,$(wildcard conf/examples/* examples/*.c),\
	$(call $(1),data,$(file),$(DOCDIR)/examples)$(newline))
endef

target_of = "$(DESTDIR)$(3)/$(or $(4),$(notdir $(2)))"
place_program = install -m 755 $(2) $(target_of)
place_data = install -m 644 $(2) $(target_of)
place_link = ln -sf $(2) $(target_of)
place_text = $(RELOCATE) $(2) >$(target_of) && chmod 644 $(target_of)
place_script = $(RELOCATE) $(2) >$(target_of) && chmod 755 $(target_of)
place = @umask 022 && mkdir -p "$(DESTDIR)$(3)" && $(place_$(1)) && echo installed $(target_of)
remove = @rm -fv $(target_of)

refresh_linker_cache = $(if $(DESTDIR),,@[ "$$(id -u)" != 0 ] || PATH="$$PATH:/sbin" ldconfig)

# udev applies its rules to a device, and takes them back, only at the device's next event.
changes_this_system = $(if $(DESTDIR),,$(filter /usr /usr/local,$(PREFIX:/=)))
refresh_udev = $(if $(changes_this_system),@[ "$$(id -u)" != 0 ] || [ ! -S /run/udev/control ] || \
	{ udevadm control --reload && udevadm trigger --subsystem-match=block $(1); } || true)

.PHONY: install uninstall deb
install: all
	$(call each_installed_file,place)
	$(refresh_linker_cache)
	$(if $(wildcard /etc/dcd/*.conf),$(call refresh_udev))
	@echo "To serve a disk: nbdkit -U SOCKET $(PLUGIN_NAME) data=DISK cache=CACHE"

uninstall:
	$(call each_installed_file,remove)
	@rmdir "$(DESTDIR)$(DOCDIR)/examples" "$(DESTDIR)$(DOCDIR)/charts" \
		"$(DESTDIR)$(DOCDIR)" "$(DESTDIR)$(LIBEXECDIR)/dcd" \
		2>/dev/null || true
	$(refresh_linker_cache)
	$(call refresh_udev,--property-match='DCD_DATA_OF=*')

# dpkg-buildpackage writes in and beside its source, so it gets a copy.
deb:
	rm -rf $(BUILD)/deb
	mkdir -p $(BUILD)/deb/dcd-$(VERSION)
	cp -R Makefile LICENSE $(wildcard README.md docs) conf debian examples include man mk plugin src \
		$(BUILD)/deb/dcd-$(VERSION)
	cd $(BUILD)/deb/dcd-$(VERSION) && env -u BUILD -u MAKEFLAGS dpkg-buildpackage -b --no-sign
	@ls $(BUILD)/deb/*.deb
