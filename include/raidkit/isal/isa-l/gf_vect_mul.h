/* For programs that include <isa-l/gf_vect_mul.h>, the name under which ISA-L installs it. */
#include "../gf_vect_mul.h"
