/* Passes a batch of problems to the generated acados solver. From Python, that would take longer than the
 * solve. The build defines N_CONSTANTS, STATE_ROWS (general rows on the state alone), LINEARISED_ROWS (general rows
 * that change with the guess), and the two macros that say which signatures this version of acados has. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#include "acados_c/ocp_nlp_interface.h"
#include "acados_solver_ffmpcc.h"

enum { SOLVED, NOT_CONVERGED, NOT_FINITE };
enum { N = FFMPCC_N, NX = FFMPCC_NX, NU = FFMPCC_NU, NP = FFMPCC_NP, NBX = FFMPCC_NBX, NBU = FFMPCC_NBU };
enum { N_BOUNDS = NBX + NBU + FFMPCC_NG, N_PARAMETERS = NP - N_CONSTANTS };

#if SETTERS_TAKE_IN_AND_OUT
#define SET_GUESS(stage, field, values) ocp_nlp_out_set(config, dims, out, in, stage, field, values)
#define SET_BOUND(stage, field, values) ocp_nlp_constraints_model_set(config, dims, in, out, stage, field, values)
#else
#define SET_GUESS(stage, field, values) ocp_nlp_out_set(config, dims, out, stage, field, values)
#define SET_BOUND(stage, field, values) ocp_nlp_constraints_model_set(config, dims, in, stage, field, values)
#endif
#if GETTER_TAKES_CONFIG
#define GET(field, value) ocp_nlp_get(config, ffmpcc_acados_get_nlp_solver(capsule), field, value)
#else
#define GET(field, value) ocp_nlp_get(ffmpcc_acados_get_nlp_solver(capsule), field, value)
#endif

int ffmpcc_bounds(const double **arguments, double **results, int *integer_work, double *work, int memory);

static int all_finite(const double *values, int count) {
    for (int i = 0; i < count; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

static void set_tolerance(ffmpcc_solver_capsule *capsule, double tolerance) {
    const char *fields[] = {"qp_tol_stat", "qp_tol_eq", "qp_tol_ineq", "qp_tol_comp"};
    for (int i = 0; i < 4; i++)
        ocp_nlp_solver_opts_set(ffmpcc_acados_get_nlp_config(capsule), ffmpcc_acados_get_nlp_opts(capsule), fields[i],
                                &tolerance);
}

ffmpcc_solver_capsule *create(void) {
    ffmpcc_solver_capsule *capsule = ffmpcc_acados_create_capsule();
    return ffmpcc_acados_create(capsule) ? NULL : capsule;
}

void destroy(ffmpcc_solver_capsule *capsule) {
    ffmpcc_acados_free(capsule);
    ffmpcc_acados_free_capsule(capsule);
}

static int solve_one(ffmpcc_solver_capsule *capsule, double *x, double *u, const double *parameters,
                     const double *constants, int max_iterations, int64_t *iterations, double *seconds) {
    ocp_nlp_config *config = ffmpcc_acados_get_nlp_config(capsule);
    ocp_nlp_dims *dims = ffmpcc_acados_get_nlp_dims(capsule);
    ocp_nlp_in *in = ffmpcc_acados_get_nlp_in(capsule);
    ocp_nlp_out *out = ffmpcc_acados_get_nlp_out(capsule);
    if (!all_finite(x, (N + 1) * NX) || !all_finite(u, N * NU) || !all_finite(parameters, (N + 1) * N_PARAMETERS) ||
        !all_finite(constants, N_CONSTANTS))
        return NOT_FINITE;

    double p[NP + 1], low[N_BOUNDS + 1], high[N_BOUNDS + 1], no_input[NU] = {0};
    double rows[FFMPCC_NG * (NX + NU) + 1], last_rows[STATE_ROWS * NX + 1]; /* column by column */
    memcpy(p + N_PARAMETERS, constants, sizeof(double) * N_CONSTANTS);
    for (int k = 0; k <= N; k++) {
        memcpy(p, parameters + k * N_PARAMETERS, sizeof(double) * N_PARAMETERS);
        ffmpcc_acados_update_params(capsule, k, p, NP);
        const double *arguments[] = {x + k * NX, k < N ? u + k * NU : no_input, p};
        double *results[] = {low, high, LINEARISED_ROWS ? rows : NULL, LINEARISED_ROWS ? last_rows : NULL};
        ffmpcc_bounds(arguments, results, NULL, NULL, 0);
        for (int row = NBX + NBU; k == 0 && row < NBX + NBU + STATE_ROWS; row++) {
            low[row] -= 1e4; /* the first state is given, and need not satisfy its limits */
            high[row] += 1e4;
        }
        if (LINEARISED_ROWS) {
            for (int row = 0; k == 0 && row < STATE_ROWS; row++) {
                for (int column = 0; column < NX; column++) rows[row + column * FFMPCC_NG] = 0;
                low[NBX + NBU + row] = -1e4;
                high[NBX + NBU + row] = 1e4;
            }
            SET_BOUND(k, "C", k < N ? rows : last_rows);
            if (k < N) SET_BOUND(k, "D", rows + FFMPCC_NG * NX);
        }
        SET_GUESS(k, "x", x + k * NX);
        SET_BOUND(k, "lbx", k ? low : x);
        SET_BOUND(k, "ubx", k ? high : x);
        SET_BOUND(k, "lg", low + NBX + NBU);
        SET_BOUND(k, "ug", high + NBX + NBU);
        if (k < N) {
            SET_GUESS(k, "u", u + k * NU);
            SET_BOUND(k, "lbu", low + NBX);
            SET_BOUND(k, "ubu", high + NBX);
        }
    }

    int failed = ffmpcc_acados_solve(capsule), qp_iterations;
    double time, new_x[(N + 1) * NX], new_u[N * NU];
    GET("time_tot", &time);
    GET("qp_iter", &qp_iterations);
    *seconds += time;
    *iterations = qp_iterations;
    for (int k = 0; k <= N; k++) ocp_nlp_out_get(config, dims, out, k, "x", new_x + k * NX);
    for (int k = 0; k < N; k++) ocp_nlp_out_get(config, dims, out, k, "u", new_u + k * NU);
    /* Real-time iteration reports success for a QP that ran out of iterations. */
    if (failed || qp_iterations >= max_iterations) return NOT_CONVERGED;
    if (!all_finite(new_x, (N + 1) * NX) || !all_finite(new_u, N * NU)) return NOT_FINITE;
    memcpy(x + NX, new_x + NX, sizeof(double) * N * NX);
    memcpy(u, new_u, sizeof new_u);
    return SOLVED;
}

/* Returns acados' own solve time, summed. */
double solve(ffmpcc_solver_capsule *capsule, int64_t count, int64_t max_iterations, double tolerance, double *states,
             double *inputs, const double *parameters, const double *constants, int64_t *status, int64_t *iterations) {
    double seconds = 0;
    set_tolerance(capsule, tolerance);
    for (int64_t i = 0; i < count; i++) {
        status[i] = solve_one(capsule, states + i * (N + 1) * NX, inputs + i * N * NU,
                              parameters + i * (N + 1) * N_PARAMETERS, constants + i * N_CONSTANTS,
                              (int)max_iterations, iterations + i, &seconds);
        if (status[i] != SOLVED) { /* NaN may be left anywhere in its memory: create it anew */
            ffmpcc_acados_free(capsule);
            ffmpcc_acados_create(capsule);
            set_tolerance(capsule, tolerance);
        }
    }
    return seconds;
}
