/* Stands for another extension that takes join_search_hook. It logs each call. */
#include "postgres.h"

#include "fmgr.h"
#include "optimizer/paths.h"

PG_MODULE_MAGIC;

static RelOptInfo *
join_search(PlannerInfo *root, int levels, List *relations)
{
	elog(LOG, "the other hook joins %d relations", levels);
	return standard_join_search(root, levels, relations);
}

PGDLLEXPORT void
_PG_init(void)
{
	join_search_hook = join_search;
}
