/* For programs that include <isa-l/raid.h>, the name under which ISA-L installs it. */
#include "../raid.h"
