/* ---- What the controller regulates about in this period -------------------------------------- */

#if HAS_SCHEDULE
/* What the inputs add to the rest, they add to the schedule too. The design's rest is subtracted
 * first, so that no round-off remains on the schedule itself. */

#endif
static double reference_dial(const law_state *state, int i)
{
#if HAS_SCHEDULE
    if (state->row < LAW_SCHEDULED) {
        const double scheduled = DIAL_SCHEDULE[state->row * LAW_DIALS + i];
        return state->planned_dials[i] - DIALS_AT_REST[i] + scheduled;
    }
#endif
    return state->planned_dials[i];
}

static double reference_reading(const law_state *state, int i)
{
#if HAS_SCHEDULE
    if (state->row < LAW_SCHEDULED) {
        const double scheduled = READING_SCHEDULE[state->row * LAW_READINGS + i];
        return state->planned_readings[i] - READINGS_AT_REST[i] + scheduled;
    }
#endif
    return state->planned_readings[i];
}

/* The dial that deviates from the reference as the last one did. */
static double carried_dial(const law_state *state, int i)
{
    const double last = state->history[LAW_DELAY][i];
#if HAS_SCHEDULE
    if (state->row < LAW_SCHEDULED) {
        const long entry = state->row * LAW_DIALS + i;
        const double before = state->row > 0 ? DIAL_SCHEDULE[entry - LAW_DIALS] : DIALS_OFF[i];
        return last - before + DIAL_SCHEDULE[entry];
    }
#endif
    return last;
}
#if HAS_SCHEDULE

/* Moves on to the next row. After the last, z is the deviation from rest, and so it jumps. The
 * count stops there, and cannot overflow. */
static void next_row(law_state *state)
{
    if (state->row >= LAW_SCHEDULED) {
        return;
    }
    state->row++;
    if (state->row < LAW_SCHEDULED) {
        return;
    }
    for (int i = 0; i < LAW_STATES; i++) {
        state->z[i] += LEFT_BY_SCHEDULE[i];
#if HAS_SUMS
        state->passing[i] += LEFT_BY_SCHEDULE[i];
#endif
    }
}
#endif
