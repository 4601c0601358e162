/* The fixed-point iteration, for LANES snapshots side by side, so that the compiler can use vector instructions.
 *
 * The network is one strictly lower-triangular matrix: each value is a weighted sum of earlier ones. The first values
 * are the drives. kernel.py builds that matrix, and says what the others are.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define LANES 16
#define EACH_LANE for (int k = 0; k < LANES; k++)

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && __GNUC__ >= 12 && !defined(__clang__)
#define FOR_EACH_CPU __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define FOR_EACH_CPU
#endif

typedef struct { double re[LANES], im[LANES]; } Value;
typedef struct { const int32_t *starts, *columns; const double *weights; } Matrix;

static inline __attribute__((always_inline)) void sum_row(Matrix m, int64_t row, const Value *values, Value *out) {
    Value sum = {{0}, {0}};
    for (int32_t cell = m.starts[row]; cell < m.starts[row + 1]; cell++) {
        const Value *x = values + m.columns[cell];
        const double re = m.weights[2 * cell], im = m.weights[2 * cell + 1];
        EACH_LANE {
            sum.re[k] = sum.re[k] + re * x->re[k] - im * x->im[k];
            sum.im[k] = sum.im[k] + re * x->im[k] + im * x->re[k];
        }
    }
    *out = sum;
}

static inline __attribute__((always_inline)) void store(const Value *value, int lanes, double *out, int64_t width) {
    for (int k = 0; k < lanes; k++) {
        out[2 * k * width] = value->re[k];
        out[2 * k * width + 1] = value->im[k];
    }
}

/* Arrays are snapshots x complex numbers. `drives` comes with its last three filled in, which are the sources'.
 * Row `across` of the matrix is the first port's voltage, and the readings follow the last port's.
 * A snapshot that does not settle is NaN throughout. Returns 0 if there is no memory.
 */
FOR_EACH_CPU int solve(
    const int32_t *starts, const int32_t *columns, const double *weights, int64_t across, int64_t ports,
    int64_t count, const double *s_kva, double to_va, double tolerance_pu, int64_t most_iterations,
    double *drives, double *port_volt, int64_t outputs, const int64_t *widths, double *const *readings
) {
    const Matrix m = {starts, columns, weights};
    const int64_t width = ports + 3;
    char *memory = malloc((across + 2 * ports + 1) * sizeof(Value));
    if (!memory) return 0;
    Value *values = (Value *)(memory + 64 - (uintptr_t)memory % 64), *volt = values + across, *va = volt + ports;

    for (int64_t first = 0; first < count; first += LANES) {
        const int lanes = count - first < LANES ? count - first : LANES;
        EACH_LANE {
            const int64_t snapshot = first + (k < lanes ? k : 0);
            for (int64_t p = 0; p < ports; p++) {
                va[p].re[k] = to_va * s_kva[2 * (snapshot * ports + p)];
                va[p].im[k] = to_va * s_kva[2 * (snapshot * ports + p) + 1];
            }
            for (int64_t p = ports; p < width; p++) {
                values[p].re[k] = drives[2 * (snapshot * width + p)];
                values[p].im[k] = drives[2 * (snapshot * width + p) + 1];
            }
        }
        for (int64_t p = 0; p < ports; p++) values[p] = (Value){{0}, {0}};
        for (int64_t row = width; row < across + ports; row++) sum_row(m, row, values, values + row);

        double over[LANES], total[LANES]; /* by how much the squared steps pass the tolerance; NaN after a collapse */
        for (int64_t done = 0, going = 1; going && done < most_iterations; done++) {
            for (int64_t p = 0; p < ports; p++) EACH_LANE {
                const double re = volt[p].re[k], im = volt[p].im[k], per_square = 1 / (re * re + im * im);
                values[p].re[k] = (va[p].re[k] * re + va[p].im[k] * im) * per_square;
                values[p].im[k] = (va[p].re[k] * im - va[p].im[k] * re) * per_square;
            }
            for (int64_t row = width; row < across; row++) sum_row(m, row, values, values + row);
            EACH_LANE over[k] = total[k] = 0;
            for (int64_t p = 0; p < ports; p++) {
                Value next;
                sum_row(m, across + p, values, &next);
                EACH_LANE {
                    const double re = next.re[k] - volt[p].re[k], im = next.im[k] - volt[p].im[k];
                    const double size = next.re[k] * next.re[k] + next.im[k] * next.im[k];
                    const double excess = re * re + im * im - tolerance_pu * tolerance_pu * size;
                    over[k] += excess + fabs(excess);
                    total[k] += size;
                }
                volt[p] = next;
            }
            going = 0;
            EACH_LANE going |= over[k] > 0;
        }
        EACH_LANE if (over[k] != 0 || !isfinite(total[k])) {
            for (int64_t row = 0; row < across + ports; row++) values[row].re[k] = values[row].im[k] = NAN;
        }

        for (int64_t p = 0; p < width; p++) store(values + p, lanes, drives + 2 * (first * width + p), width);
        for (int64_t p = 0; p < ports; p++) store(volt + p, lanes, port_volt + 2 * (first * ports + p), ports);
        for (int64_t output = 0, row = across + ports; output < outputs; output++) {
            for (int64_t p = 0; p < widths[output]; p++, row++) {
                Value read;
                sum_row(m, row, values, &read);
                store(&read, lanes, readings[output] + 2 * (first * widths[output] + p), widths[output]);
            }
        }
    }
    free(memory);
    return 1;
}
