#!/bin/bash
# optin_give_up.sh over ublk.
TRANSPORT=ublk exec tests/guest/optin_give_up.sh
