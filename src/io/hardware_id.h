/* What tells a disk from a copy of it, whatever it is called at this boot. */
#ifndef DCD_IO_HARDWARE_ID_H
#define DCD_IO_HARDWARE_ID_H

#include "io/place.h"

/* Takes a place below every partition and loop device. Gives 0 if nothing lasting is known. */
uint64_t hardware_id_of(const struct place *bottom);
/* The same for the whole disk with that folder in sysfs. */
uint64_t hardware_id_in_folder(const char *folder);

#endif
