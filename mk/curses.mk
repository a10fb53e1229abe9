# Only `dcdctl top` uses curses. Linking is --as-needed, so the plugin and libdcd do without.
LIBS += $(shell $(PKG_CONFIG) --libs ncursesw)
