/*
 * Stands for other extensions that the fused scan meets: one that takes create_upper_paths_hook and
 * logs each grouping, and one with a table access method of its own.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "fmgr.h"
#include "optimizer/planner.h"

PG_MODULE_MAGIC;

static void
upper_paths(PlannerInfo *root, UpperRelationKind stage, RelOptInfo *input, RelOptInfo *output,
			void *extra)
{
	if (stage == UPPERREL_GROUP_AGG)
		elog(LOG, "the other hook sees a grouping");
}

PGDLLEXPORT void
_PG_init(void)
{
	create_upper_paths_hook = upper_paths;
}

PG_FUNCTION_INFO_V1(other_handler);

/* It works as the heap does, but nobody else can know that. */
Datum
other_handler(PG_FUNCTION_ARGS)
{
	static TableAmRoutine routine;

	routine = *GetHeapamTableAmRoutine();
	PG_RETURN_POINTER(&routine);
}
