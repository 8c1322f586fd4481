/*
 * A PostgreSQL that was configured against a glibc older than 2.26, as conda-forge's is, includes this
 * header. Later releases of glibc have its declarations in <locale.h>.
 */
#if __has_include_next(<xlocale.h>)
#include_next <xlocale.h>
#else
#include <locale.h>
#endif
