/* For programs that include <isa-l/erasure_code.h>, the name under which ISA-L installs it. */
#include "../erasure_code.h"
