#include "generated/title.h"
 *
 * The header describes the functions. This file has the numbers, a solver for the limits, the law,
 * and test vectors, in that order.
 */
#include "preamble.c"

#include "reference.c"

/* ---- The limits ------------------------------------------------------------------------------ */

typedef struct {
    double lower[LAW_DIALS];
    double upper[LAW_DIALS];
} range;

static bool is_within(const double *lower, const double *upper, const double *dials)
{
    for (int i = 0; i < LAW_DIALS; i++) {
        if (dials[i] < lower[i] || dials[i] > upper[i]) {
            return false;
        }
    }
#if HAS_NORMS
    return within_norms(RADII, 0.0, dials);
#else
    return true;
#endif
}

/* Replaces a wish by the dials within the limits that are nearest to it in a metric. */
static int move_within(const double *metric, const double *lower, const double *upper, double *wish)
{
    if (!is_moderate(LAW_DIALS, wish)) {
        return LAW_OVERFLOW;
    }
    if (is_within(lower, upper, wish)) {
        return LAW_OK;
    }
    double load[LAW_DIALS] = {0.0};
#if HAS_NORMS
    add_product(LAW_DIALS, LAW_DIALS, metric, wish, load);
    return minimise(metric, load, lower, upper, wish) ? LAW_OK : LAW_NOT_SOLVED;
#else
    /* The unknown is the move, so that round-off is a share of that and not of the dials. */
    double move[LAW_DIALS];
    range room;
    subtract(LAW_DIALS, lower, wish, room.lower);
    subtract(LAW_DIALS, upper, wish, room.upper);
    if (!minimise(metric, load, room.lower, room.upper, move)) {
        return LAW_NOT_SOLVED;
    }
    for (int i = 0; i < LAW_DIALS; i++) {
        const double moved = clamp(wish[i] + move[i], lower[i], upper[i]);
        wish[i] = move[i] <= room.lower[i] ? lower[i] : move[i] >= room.upper[i] ? upper[i] : moved;
    }
    return LAW_OK;
#endif
}

/* What the dials may be in this period. */
static void find_range(const law_state *state, range *allowed)
{
    for (int i = 0; i < LAW_DIALS; i++) {
        const double held = clamp(reference_dial(state, i), LOWER[i], UPPER[i]);
        allowed->lower[i] = IS_HELD[i] ? held : LOWER[i];
        allowed->upper[i] = IS_HELD[i] ? held : UPPER[i];
#if HAS_RATE_LIMIT
        const double least = state->dials[i] - MOST_CHANGE[i];
        const double most = state->dials[i] + MOST_CHANGE[i];
        allowed->lower[i] = clamp(allowed->lower[i], least, most);
        allowed->upper[i] = clamp(allowed->upper[i], least, most);
#endif
    }
}

#if HAS_INPUTS
/* ---- Known inputs ---------------------------------------------------------------------------- */

/* Finds the best constant dials for the inputs of the state, and the readings that go with them. */
static int plan(law_state *state)
{
    double load[LAW_DIALS];
    double change[LAW_DIALS];
    double *dials = state->planned_dials;
    copy(LAW_DIALS, LOAD, load);
    add_product(LAW_DIALS, LAW_INPUTS, LOAD_PER_INPUT, state->inputs, load);
    if (!is_moderate(LAW_INPUTS, state->inputs) || !is_moderate(LAW_DIALS, load)) {
        return LAW_OVERFLOW;
    }
    if (!minimise(HESSIAN, load, LOWER, UPPER, dials)) {
        return LAW_NOT_SOLVED;
    }
    for (int i = 0; i < LAW_DIALS; i++) {
        dials[i] += PLAN_OFFSET[i];
    }
    const int status = move_within(METRIC, LOWER, UPPER, dials);
    subtract(LAW_DIALS, dials, DIALS_AT_REST, change);
    copy(LAW_READINGS, READINGS_AT_REST, state->planned_readings);
    add_product(LAW_READINGS, LAW_INPUTS, READINGS_PER_INPUT, state->inputs,
                state->planned_readings);
    add_product(LAW_READINGS, LAW_DIALS, READINGS_PER_DIAL, change, state->planned_readings);
    return status;
}

/* The plant stays where it is when the inputs change, so its deviation from the plan jumps. */
static int follow_inputs(law_state *state, const double *inputs)
{
    double back[LAW_DIALS + LAW_INPUTS]; /* From the new plan to the old: dials, then inputs. */
    bool has_changed = false;
    for (int i = 0; inputs != NULL && i < LAW_INPUTS; i++) {
        const double change = inputs[i] - INPUTS_AT_REST[i];
        back[LAW_DIALS + i] = state->inputs[i] - change;
        has_changed = has_changed || fabs(back[LAW_DIALS + i]) > 0.0;
        state->inputs[i] = change;
    }
    if (!has_changed) {
        return LAW_OK;
    }
    copy(LAW_DIALS, state->planned_dials, back);
    const int status = plan(state);
    subtract(LAW_DIALS, back, state->planned_dials, back);
    add_product(LAW_STATES, LAW_DIALS + LAW_INPUTS, SETTLED, back, state->z);
#if HAS_SUMS
    add_product(LAW_STATES, LAW_DIALS + LAW_INPUTS, SETTLED, back, state->passing);
#endif
    return status;
}

#endif
/* ---- The law ---------------------------------------------------------------------------------
 *
 * With r the readings less those of the reference, the controller adds C z + D r to its dials,
 * and sets the dials within the limits that are nearest to this wish. Then z becomes
 * A z + B r + WINDUP (dials - wish), so it knows what was really set.
 */

/* A jump below this share of its dial has faded. */
#define FADED 1e-12

/* The stages of one period. */
typedef struct {
    double drift[LAW_STATES]; /* A z + B r */
    double wish[LAW_DIALS];   /* What the linear controller asks for. */
#if HAS_BRAKING || HAS_SUMS
    double speed[LAW_DIALS];  /* How far the wish will move in a period, if the dials stay. */
#endif
    double carried[LAW_DIALS]; /* The dials that deviate as the last ones did. */
    range allowed;
    double own[LAW_DIALS];    /* The allowed dials that are nearest to the wish, after braking. */
    double dials[LAW_DIALS];  /* Those with what is left of the jump at a takeover. */
    double next[LAW_STATES];  /* The next z. */
} stages;

/* Whether a reading is missing, or so large that it is a driver's code for that. */
static bool is_unknown(const double *readings, int i)
{
    return is_missing(readings, i) || fabs(readings[i]) > ABSURD[i];
}

/* Finds r, and updates the bias. A missing reading is as far from the expected one as of late. */
static void find_signal(law_state *state, const double *readings, double *signal)
{
    for (int i = 0; i < LAW_READINGS; i++) {
        const double expected = dot(LAW_STATES, &PREDICTION[i * LAW_STATES], state->z);
        if (is_unknown(readings, i)) {
            signal[i] = expected + state->bias[i];
        } else {
            signal[i] = readings[i] - reference_reading(state, i);
            const double news = signal[i] - expected - state->bias[i];
            state->bias[i] += (1.0 - FADING) * clamp(news, -PLAUSIBLE[i], PLAUSIBLE[i]);
        }
    }
}

/* Finds the drift and the wish. */
static void respond(law_state *state, const double *readings, stages *now)
{
    double signal[LAW_READINGS];
    find_signal(state, readings, signal);
    for (int i = 0; i < LAW_STATES; i++) {
        now->drift[i] = dot(LAW_STATES, &A[i * LAW_STATES], state->z);
    }
    add_product(LAW_STATES, LAW_READINGS, B, signal, now->drift);
    for (int i = 0; i < LAW_DIALS; i++) {
        now->wish[i] = reference_dial(state, i);
        now->carried[i] = carried_dial(state, i);
    }
    add_product(LAW_DIALS, LAW_STATES, C, state->z, now->wish);
    add_product(LAW_DIALS, LAW_READINGS, D, signal, now->wish);
}

/* The next z under some dials. */
static void find_next(const stages *now, const double *dials, double *next)
{
    double shortfall[LAW_DIALS];
    subtract(LAW_DIALS, dials, now->wish, shortfall);
    copy(LAW_STATES, now->drift, next);
    add_product(LAW_STATES, LAW_DIALS, WINDUP, shortfall, next);
}

#if HAS_BRAKING || HAS_SUMS
static void find_speed(const law_state *state, stages *now)
{
    double change[LAW_STATES];
    find_next(now, now->carried, change);
    subtract(LAW_STATES, change, state->z, change);
    for (int i = 0; i < LAW_DIALS; i++) {
        now->speed[i] = dot(LAW_STATES, &SPEED[i * LAW_STATES], change);
    }
}

#endif
/* After a takeover, adds what makes the dials start where they were. That fades. */
static int bridge_jump(law_state *state, stages *now)
{
    bool has_jump = false;
    for (int i = 0; i < LAW_DIALS; i++) {
        double *jump = &state->jump[i];
        if (state->is_taking_over) {
            *jump = now->carried[i] - now->own[i];
        } else {
            *jump = fabs(*jump) > FADED * fabs(state->history[0][i]) ? FADING * *jump : 0.0;
        }
        now->dials[i] = now->own[i] + *jump;
        has_jump = has_jump || fabs(*jump) > 0.0;
    }
    state->is_taking_over = 0;
    if (!has_jump) {
        return LAW_OK;
    }
    return move_within(METRIC, now->allowed.lower, now->allowed.upper, now->dials);
}

/* Goes from the wish to the dials. */
static int find_dials(law_state *state, stages *now)
{
    copy(LAW_DIALS, now->wish, now->own);
#if HAS_BRAKING || HAS_SUMS
    find_speed(state, now);
#endif
#if HAS_BRAKING
    /* Dials under a rate limit need time to turn back, and would overshoot. So they aim beyond the
     * wish by a stopping distance, which is zero while they can keep up with it. */
    for (int i = 0; i < LAW_DIALS; i++) {
        const double speed = now->speed[i];
        now->own[i] += BRAKING * speed * fmax(fabs(speed) / MOST_CHANGE[i] - 1.0, 0.0);
    }
#endif
    find_range(state, &now->allowed);
    const int status = move_within(METRIC, now->allowed.lower, now->allowed.upper, now->own);
    return status == LAW_OK ? bridge_jump(state, now) : status;
}

#if HAS_SUMS
/* The last entries of z sum the offsets, one for each dial. */
#define FIRST_SUM (LAW_STATES - LAW_DIALS)

/* A dial within this share of a limit is at it, and a norm this close to its bound. */
#define AT_LIMIT 1e-6
#define AT_NORM (1.0 - 1e-7)

/* Whether a dial is at no limit, and can keep up with its wish. */
static bool is_free(const stages *now, int i)
{
    const double dial = now->own[i];
    const double slack = AT_LIMIT * fabs(dial);
    bool has_room = now->allowed.lower[i] < dial - slack && dial + slack < now->allowed.upper[i];
#if HAS_NORMS
    has_room = has_room && device_norm(i / COMPONENTS, now->own) < AT_NORM * RADII[i / COMPONENTS];
#endif
#if HAS_RATE_LIMIT
    has_room = has_room && fabs(now->speed[i]) <= MOST_CHANGE[i];
#endif
    return has_room;
}

/* Whether the wish is far beyond the dials, but on its way back. The offset is then on its way out
 * too, as in a cold start, and the sums pause. They do not while enough dials are free to set all
 * readings. */
static bool is_catching_up(const stages *now)
{
    double shortfall[LAW_DIALS];
    double weighted[LAW_DIALS] = {0.0};
    int free_dials = 0;
    for (int i = 0; i < LAW_DIALS; i++) {
        free_dials += is_free(now, i);
    }
    if (free_dials == LAW_DIALS || free_dials >= LAW_READINGS) {
        return false;
    }
    subtract(LAW_DIALS, now->own, now->wish, shortfall);
    add_product(LAW_DIALS, LAW_DIALS, METRIC, shortfall, weighted);
    const double depth = dot(LAW_DIALS, weighted, shortfall);
    return depth > DEEP && dot(LAW_DIALS, weighted, now->speed) > RETURNING * depth;
}

/* Moves the passing part of z on. The sums leave it out, or every set-point would be overshot. */
static void leave_out_passing(law_state *state, stages *now)
{
    double expected[LAW_READINGS] = {0.0};
    double passing[LAW_STATES] = {0.0};
    double jump[LAW_DIALS];
    add_product(LAW_READINGS, LAW_STATES, PREDICTION, state->passing, expected);
    add_product(LAW_STATES, LAW_READINGS, B, expected, passing);
    for (int i = FIRST_SUM; i < LAW_STATES; i++) {
        now->next[i] -= passing[i];
        passing[i] = 0.0;
    }
    subtract(LAW_DIALS, now->dials, now->own, jump);
    add_product(FIRST_SUM, LAW_STATES, A, state->passing, passing);
    add_product(FIRST_SUM, LAW_DIALS, WINDUP, jump, passing);
    copy(LAW_STATES, passing, state->passing);
}

/* A sum is a shift of its dial, and grows only as far as the limits leave room. What one dial
 * cannot take goes to the others. */
static int stop_sums(const law_state *state, stages *now)
{
    double *sums = &now->next[FIRST_SUM];
    double wanted[LAW_DIALS];
    double granted[LAW_DIALS];
    if (is_catching_up(now)) {
        copy(LAW_DIALS, &state->z[FIRST_SUM], sums);
        return LAW_OK;
    }
    for (int i = 0; i < LAW_DIALS; i++) {
        wanted[i] = now->own[i] + (sums[i] - state->z[FIRST_SUM + i]);
    }
    copy(LAW_DIALS, wanted, granted);
    const int status = move_within(SUM_METRIC, now->allowed.lower, now->allowed.upper, granted);
    for (int i = 0; i < LAW_DIALS; i++) {
        sums[i] += granted[i] - wanted[i];
    }
    return status;
}

#endif
/* Takes the state to the next period. */
static int move_on(law_state *state, stages *now)
{
    find_next(now, now->dials, now->next);
#if HAS_SUMS
    leave_out_passing(state, now);
    const int status = stop_sums(state, now);
    if (status != LAW_OK) {
        return status;
    }
#endif
    copy(LAW_STATES, now->next, state->z);
#if HAS_SCHEDULE
    next_row(state);
#endif
    for (int age = 0; age < LAW_DELAY; age++) {
        copy(LAW_DIALS, state->history[age + 1], state->history[age]);
    }
    copy(LAW_DIALS, now->dials, state->history[LAW_DELAY]);
    copy(LAW_DIALS, now->dials, state->dials);
    return is_moderate(LAW_STATES, state->z) ? LAW_OK : LAW_OVERFLOW;
}

/* One period, after any change of the inputs. After an error the state is of no use. */
static int advance(law_state *state, const double *readings, const double *applied)
{
    stages now;
    if (applied != NULL) {
        double fault[LAW_DIALS];
        subtract(LAW_DIALS, applied, state->history[0], fault);
        add_product(LAW_STATES, LAW_DIALS, FAULT, fault, state->z);
    }
    respond(state, readings, &now);
    const int status = find_dials(state, &now);
    return status == LAW_OK ? move_on(state, &now) : status;
}

/* Notes that these dials have acted for long. */
static void fill_history(law_state *state, const double *dials)
{
    for (int age = 0; age <= LAW_DELAY; age++) {
        copy(LAW_DIALS, dials, state->history[age]);
    }
    copy(LAW_DIALS, dials, state->dials);
}

/* Makes a fresh state that of a plant which has settled. */
static int settle(law_state *state, const double *readings, const double *applied)
{
    double away[LAW_DIALS + LAW_READINGS]; /* From the plan: the dials, then the readings. */
#if HAS_SCHEDULE
    for (int i = 0; i < LAW_DIALS; i++) {
        away[i] = applied[i] - (state->planned_dials[i] - DIALS_AT_REST[i] + DIALS_OFF[i]);
    }
#else
    subtract(LAW_DIALS, applied, state->planned_dials, away);
#endif
    for (int i = 0; i < LAW_READINGS; i++) {
        const double expected = dot(LAW_DIALS, &READINGS_PER_DIAL[i * LAW_DIALS], away);
        const double seen = readings[i] - reference_reading(state, i);
        away[LAW_DIALS + i] = is_unknown(readings, i) ? expected : seen;
    }
    for (int i = 0; i < LAW_STATES; i++) {
        const int row = i * (LAW_DIALS + LAW_READINGS);
        state->z[i] = dot(LAW_DIALS + LAW_READINGS, &TAKEN_OVER[row], away);
#if HAS_SUMS
        state->passing[i] = dot(LAW_DIALS + LAW_READINGS, &PASSING[row], away);
#endif
    }
    if (!is_moderate(LAW_STATES, state->z)) {
        return LAW_OVERFLOW;
    }
    state->is_taking_over = 1;
    fill_history(state, applied);
    /* The plant may have been beyond the limits, which matter more than a rate. */
    return move_within(IDENTITY, LOWER, UPPER, state->dials);
}

/* ---- The functions of the header. They work on a copy, so an error leaves the state. --------- */

void law_init(law_state *state)
{
    if (state != NULL) {
        *state = (law_state){.is_taking_over = 0};
        copy(LAW_DIALS, DIALS_AT_REST, state->planned_dials);
        copy(LAW_READINGS, READINGS_AT_REST, state->planned_readings);
#if HAS_SCHEDULE
        fill_history(state, DIALS_OFF);
#else
        fill_history(state, DIALS_AT_REST);
#endif
    }
}

int law_step(law_state *state, const double *readings, const double *inputs,
    const double *applied, double *dials)
{
    if (state == NULL || dials == NULL) {
        return LAW_NULL_POINTER;
    }
    law_state trial = *state;
    int status = check(readings, inputs, applied);
#if HAS_INPUTS
    if (status == LAW_OK) {
        status = follow_inputs(&trial, inputs);
    }
#endif
    if (status == LAW_OK) {
        status = advance(&trial, readings, applied);
    }
    if (status == LAW_OK) {
        *state = trial;
    }
    copy(LAW_DIALS, state->dials, dials);
    return status;
}

int law_take_over(law_state *state, const double *readings, const double *inputs,
    const double *applied)
{
    law_state trial;
    if (state == NULL || applied == NULL) {
        return LAW_NULL_POINTER;
    }
    law_init(&trial);
    int status = check(readings, inputs, applied);
#if HAS_INPUTS
    if (status == LAW_OK) {
        status = follow_inputs(&trial, inputs);
    }
#endif
    if (status == LAW_OK) {
        status = settle(&trial, readings, applied);
    }
    if (status == LAW_OK) {
        *state = trial;
    }
    return status;
}

#include "self_test.c"
