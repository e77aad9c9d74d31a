/* The build compiles this file once for each instruction set. */
#include "target.h"
#include "rows.h"
#include "transmission.h"
#include "turn.h"
#include "view.h"

const sheet_target TARGETED(emt_sheet_target) = {
    turn_planes, sheets_forward, sheets_back, sheet_view, sheet_transmissions,
};
