#!/bin/bash
# optin_attach_twice.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_attach_twice.sh
