#include "generated/title.h"
 *
 * A feedback controller within its limits: what `Controller.step` does in Python. Call law_init
 * once, and law_step every LAW_PERIOD. The dials of a step are to take effect LAW_DELAY periods
 * later, and to be held. Your loop has that delay, not law_step.
 *
#if HAS_SCHEDULE
 * It follows a schedule in the first LAW_SCHEDULED steps after law_init or law_take_over, and
 * regulates what deviates from that. Then it goes over to its rest.
 *
#endif
 * It leaves out the new controller that Python designs after a failure, the warnings of implausible
 * readings, and the assignment to mean_readings and mean_dials.
 *
#include "promises.h"
 */
#ifndef LAW_H
#define LAW_H

#ifdef __cplusplus
extern "C" {
#endif

#include "generated/sizes.h"

#include "codes.h"

/* What the controller carries from one period to the next. Only the functions below change it. */
typedef struct {
    double z[LAW_STATES];                     /* The estimate of the plant, and any sums. */
#if HAS_SUMS
    double passing[LAW_STATES];               /* The part of z that will decay by itself. */
#endif
#if HAS_INPUTS
    double inputs[LAW_INPUTS];                /* The last inputs, less those of the design. */
#endif
    double planned_dials[LAW_DIALS];          /* The best constant dials for the inputs. */
    double planned_readings[LAW_READINGS];    /* The readings that go with those. */
    double bias[LAW_READINGS];                /* The mean of the recent innovations. */
    double history[LAW_DELAY + 1][LAW_DIALS]; /* The latest dials, the newest last. */
    double dials[LAW_DIALS];                  /* The newest, within the limits. */
    double jump[LAW_DIALS];                   /* What is left of the jump at a takeover. */
#if HAS_SCHEDULE
    long row;                                 /* The steps so far, up to LAW_SCHEDULED. */
#endif
    int is_taking_over;
} law_state;

#if HAS_SCHEDULE
/* Starts the schedule, with a plant that is on it and whose devices are off. */
#else
/* Starts with a plant at rest under the planned dials, for the inputs of the design. */
#endif
void law_init(law_state *state);

/* Finds the dials of one period, and returns LAW_OK or an error.
 *
 * readings  LAW_READINGS values, taken just before the dials change. A NaN marks its whole sensor
 *           as missing in this period, and the controller goes by what it expects. So it does for a
 *           reading of 1e15 times the usual size. That bridges a gap, but not a lasting failure.
 * inputs    LAW_INPUTS values as they are from now on, or NULL to keep the last.
 * applied   The LAW_DIALS dials that really acted in the last period, or NULL for those that were
 *           due. It may be the same array as `dials`.
 * dials     Receives LAW_DIALS values within the limits. After an error they are the last good
 *           ones.
 */
int law_step(law_state *state, const double *readings, const double *inputs,
    const double *applied, double *dials);

/* Starts anew, at any time after law_init, with a plant that has settled at these readings under
 * these applied dials. The next step does not move the dials, if they are within the limits.
 * Returns LAW_OK or an error.
#if HAS_SCHEDULE
 * The schedule starts anew too, and its own moves come on top, also in that step.
#endif
 *
 * A missing reading is taken to be what the dials should give. Only `inputs` may be NULL, for those
 * of the design.
 */
int law_take_over(law_state *state, const double *readings, const double *inputs,
    const double *applied);

#ifdef __cplusplus
}
#endif

#endif
