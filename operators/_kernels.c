/* Sparse products on compact storage, summed in double precision. See tiles.py for the layout.
 * The callers own all checking of shapes and types. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>

/* One binary serves a cluster whose nodes differ: the loader picks the version. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define PER_CPU __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define PER_CPU
#endif

typedef double pair __attribute__((vector_size(16), aligned(8)));

#define TILE_PRODUCTS(suffix, value_t)                                                           \
    PER_CPU static void forward_##suffix(Py_ssize_t count, const int32_t *rows,                  \
                                         const int64_t *starts, const uint16_t *columns,         \
                                         const value_t *values, const double *restrict x,        \
                                         double *restrict y) {                                   \
        for (Py_ssize_t i = 0; i < count; i++) {                                                 \
            double a = 0, b = 0, c = 0, d = 0; /* four sums hide the adder's latency */          \
            int64_t p = starts[i], end = starts[i + 1];                                          \
            for (; p + 4 <= end; p += 4) {                                                       \
                a += values[p] * x[columns[p]];                                                  \
                b += values[p + 1] * x[columns[p + 1]];                                          \
                c += values[p + 2] * x[columns[p + 2]];                                          \
                d += values[p + 3] * x[columns[p + 3]];                                          \
            }                                                                                    \
            for (; p < end; p++) a += values[p] * x[columns[p]];                                 \
            y[rows[i]] += (a + b) + (c + d);                                                     \
        }                                                                                        \
    }                                                                                            \
    PER_CPU static void twice_##suffix(Py_ssize_t count, const int32_t *rows,                    \
                                       const int64_t *starts, const uint16_t *columns,           \
                                       const value_t *values, const pair *restrict x,            \
                                       pair *restrict y) {                                       \
        for (Py_ssize_t i = 0; i < count; i++) {                                                 \
            pair a = {0, 0}, b = a, c = a, d = a;                                                \
            int64_t p = starts[i], end = starts[i + 1];                                          \
            for (; p + 4 <= end; p += 4) {                                                       \
                a += (double)values[p] * x[columns[p]];                                          \
                b += (double)values[p + 1] * x[columns[p + 1]];                                  \
                c += (double)values[p + 2] * x[columns[p + 2]];                                  \
                d += (double)values[p + 3] * x[columns[p + 3]];                                  \
            }                                                                                    \
            for (; p < end; p++) a += (double)values[p] * x[columns[p]];                         \
            y[rows[i]] += (a + b) + (c + d);                                                     \
        }                                                                                        \
    }                                                                                            \
    PER_CPU static void adjoint_##suffix(Py_ssize_t count, const int32_t *rows,                  \
                                         const int64_t *starts, const uint16_t *columns,         \
                                         const value_t *values, const double *restrict y,        \
                                         double *restrict x) {                                   \
        for (Py_ssize_t i = 0; i < count; i++) {                                                 \
            double weight = y[rows[i]];                                                          \
            _Pragma("GCC unroll 4")                                                              \
            for (int64_t p = starts[i]; p < starts[i + 1]; p++)                                  \
                x[columns[p]] += values[p] * weight;                                             \
        }                                                                                        \
    }

TILE_PRODUCTS(single, float)
TILE_PRODUCTS(double, double)

static PyObject *release(Py_buffer *buffers, int count) {
    for (int i = 0; i < count; i++) PyBuffer_Release(buffers + i);
    Py_RETURN_NONE;
}

/* tile_product(rows, starts, columns, values, source, target, adjoint): adds to target. */
static PyObject *tile_product(PyObject *self, PyObject *args) {
    Py_buffer b[6];
    int adjoint;
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*w*p", b, b + 1, b + 2, b + 3, b + 4, b + 5, &adjoint))
        return NULL;
    Py_ssize_t count = b[0].len / sizeof(int32_t);
    if (b[3].itemsize == sizeof(float))
        (adjoint ? adjoint_single : forward_single)(count, b[0].buf, b[1].buf, b[2].buf, b[3].buf,
                                                    b[4].buf, b[5].buf);
    else
        (adjoint ? adjoint_double : forward_double)(count, b[0].buf, b[1].buf, b[2].buf, b[3].buf,
                                                    b[4].buf, b[5].buf);
    return release(b, 6);
}

/* tile_product_twice(rows, starts, columns, values, x, other, y): adds to y's two columns. */
static PyObject *tile_product_twice(PyObject *self, PyObject *args) {
    Py_buffer b[7];
    if (!PyArg_ParseTuple(args, "y*y*y*y*y*y*w*", b, b + 1, b + 2, b + 3, b + 4, b + 5, b + 6))
        return NULL;
    Py_ssize_t count = b[0].len / sizeof(int32_t), width = b[4].len / sizeof(double);
    pair *both = PyMem_Malloc(width * sizeof(pair)); /* side by side, one load fetches both */
    if (!both) {
        Py_DECREF(release(b, 7));
        return PyErr_NoMemory();
    }
    for (Py_ssize_t j = 0; j < width; j++)
        both[j] = (pair){((double *)b[4].buf)[j], ((double *)b[5].buf)[j]};
    if (b[3].itemsize == sizeof(float))
        twice_single(count, b[0].buf, b[1].buf, b[2].buf, b[3].buf, both, b[6].buf);
    else
        twice_double(count, b[0].buf, b[1].buf, b[2].buf, b[3].buf, both, b[6].buf);
    PyMem_Free(both);
    return release(b, 7);
}

enum { STRIP = 32 }; /* columns of the result that stay in registers */

PER_CPU static void multiply(Py_ssize_t count, const int64_t *starts, const int32_t *columns,
                             const double *values, const double *restrict x, double *restrict y,
                             Py_ssize_t width) {
    for (Py_ssize_t i = 0; i < count; i++) {
        Py_ssize_t first = 0;
        for (; first + STRIP <= width; first += STRIP) {
            double sum[STRIP] = {0};
            for (int64_t p = starts[i]; p < starts[i + 1]; p++) {
                const double *row = x + columns[p] * width + first;
#pragma GCC unroll 32
                for (int j = 0; j < STRIP; j++) sum[j] += values[p] * row[j];
            }
            memcpy(y + i * width + first, sum, sizeof sum);
        }
        for (Py_ssize_t j = first; j < width; j++) {
            double sum = 0;
            for (int64_t p = starts[i]; p < starts[i + 1]; p++)
                sum += values[p] * x[columns[p] * width + j];
            y[i * width + j] = sum;
        }
    }
}

/* csr_times_dense(starts, columns, values, x, y, width): y = CSR @ x, both in C order. */
static PyObject *csr_times_dense(PyObject *self, PyObject *args) {
    Py_buffer b[5];
    Py_ssize_t width;
    if (!PyArg_ParseTuple(args, "y*y*y*y*w*n", b, b + 1, b + 2, b + 3, b + 4, &width)) return NULL;
    multiply(b[0].len / sizeof(int64_t) - 1, b[0].buf, b[1].buf, b[2].buf, b[3].buf, b[4].buf,
             width);
    return release(b, 5);
}

static PyMethodDef methods[] = {
    {"tile_product", tile_product, METH_VARARGS, NULL},
    {"tile_product_twice", tile_product_twice, METH_VARARGS, NULL},
    {"csr_times_dense", csr_times_dense, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&module); }
