/* The Python extension module that calls the kernels of every step. On a small mesh, a call through
   ctypes would take ten times as long as the kernel. A kernel is given by its address.

   Kernels trust shapes, so a call that finds an argument not as they read it does nothing, and
   returns None: the caller then converts its arguments, or says what is wrong with them. The same
   happens where a kernel has yet to be compiled for a block's width. */
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>
#include <numpy/ufuncobject.h>
#include <time.h>

#define FUNCTION(name, arguments)                                                                 \
  static PyObject *name##_body(PyObject *const *arg);                                             \
  static PyObject *name(PyObject *module, PyObject *const *arg, Py_ssize_t count) {               \
    if (count == arguments) return name##_body(arg);                                              \
    return PyErr_Format(PyExc_TypeError, #name " takes " #arguments " arguments.");               \
  }                                                                                               \
  static PyObject *name##_body(PyObject *const *arg)

/* Releases the GIL during the call, unless that would take longer than the work. */
#define RUN(values, call)                                                                         \
  do {                                                                                            \
    PyThreadState *state = (values) > 1024 ? PyEval_SaveThread() : NULL;                          \
    call;                                                                                         \
    if (state) PyEval_RestoreThread(state);                                                       \
  } while (0)

#define ARRAY(x) ((PyArrayObject *)(x))
#define DATA(x) ((x) == Py_None ? NULL : PyArray_DATA(ARRAY(x)))
#define SIZE(x, axis) PyArray_DIM(ARRAY(x), axis)
#define ITEM PyTuple_GET_ITEM
#define ANY -1

static int is_array(PyObject *x, int type, int dimensions) {
  return PyArray_CheckExact(x) && PyArray_NDIM(ARRAY(x)) == dimensions &&
         PyArray_TYPE(ARRAY(x)) == type && PyArray_ISCARRAY_RO(ARRAY(x));
}

static int is_block(PyObject *x, int64_t n, int64_t w) {
  return is_array(x, NPY_DOUBLE, 2) && (n == ANY || SIZE(x, 0) == n) &&
         (w == ANY || SIZE(x, 1) == w);
}

static int is_block_or_none(PyObject *x, int64_t n, int64_t w) {
  return x == Py_None || is_block(x, n, w);
}

/* Uninitialised. Unless it is tiny, it starts on a cache line. */
static PyObject *new_block(npy_intp n, npy_intp w) {
  npy_intp shape[2] = {n, w}, size;
  if (__builtin_mul_overflow(n, w, &size) || size <= 512 || size > NPY_MAX_INTP / 8)
    return PyArray_SimpleNew(2, shape, NPY_DOUBLE);
  size += 7;
  PyObject *memory = PyArray_SimpleNew(1, &size, NPY_DOUBLE);
  if (!memory) return NULL;
  void *line = (void *)(((uintptr_t)DATA(memory) + 63) & ~(uintptr_t)63);
  PyObject *block = PyArray_SimpleNewFromData(2, shape, NPY_DOUBLE, line);
  if (!block) Py_DECREF(memory);
  else if (PyArray_SetBaseObject(ARRAY(block), memory)) Py_CLEAR(block);
  return block;
}

/* (array) -> where its data begin. */
FUNCTION(address, 1) {
  if (!PyArray_Check(arg[0])) return PyErr_Format(PyExc_TypeError, "%R is no array.", arg[0]);
  return PyLong_FromVoidPtr(DATA(arg[0]));
}

/* (rows, paths) -> a new block. */
FUNCTION(empty, 2) {
  const npy_intp n = PyNumber_AsSsize_t(arg[0], NULL), w = PyNumber_AsSsize_t(arg[1], NULL);
  return PyErr_Occurred() ? NULL : new_block(n, w);
}

/* (tuple, rows, paths or None) -> whether all its items are blocks of that shape. */
FUNCTION(are_blocks, 3) {
  const int64_t count = PyTuple_Size(arg[0]), n = PyNumber_AsSsize_t(arg[1], NULL);
  const int64_t w = arg[2] == Py_None ? ANY : PyNumber_AsSsize_t(arg[2], NULL);
  if (PyErr_Occurred()) return NULL;
  for (int64_t j = 0; j < count; j++)
    if (!is_block(ITEM(arg[0], j), n, w)) Py_RETURN_FALSE;
  Py_RETURN_TRUE;
}

/* (kernel, limit, block, other block) -> `bounded` of block_algebra.c, if the shapes agree. */
FUNCTION(bounded, 4) {
  int (*kernel)(int64_t, const double *, double) = PyLong_AsVoidPtr(arg[0]);
  const double limit = PyFloat_AsDouble(arg[1]);
  PyObject *block = arg[2], *other = arg[3];
  if (PyErr_Occurred()) return NULL;
  if (!is_block(other, ANY, ANY) || !is_block(block, SIZE(other, 0), SIZE(other, 1)))
    Py_RETURN_NONE;
  int64_t size = SIZE(block, 0) * SIZE(block, 1), inside;
  RUN(size / 16, inside = kernel(size, DATA(block), limit));
  return PyBool_FromLong(inside);
}

/* Reads a pair (weight, block) into a row of w weights and an address, if it fits. */
static int read_term(PyObject *term, int64_t n, int64_t w, double *weights, double **block) {
  if (!PyTuple_Check(term) || PyTuple_GET_SIZE(term) != 2 || !is_block(ITEM(term, 1), n, w))
    return 0;
  PyObject *weight = ITEM(term, 0);
  *block = DATA(ITEM(term, 1));
  if (is_array(weight, NPY_DOUBLE, 1) && SIZE(weight, 0) == w) {
    memcpy(weights, PyArray_DATA(ARRAY(weight)), w * sizeof(double));
    return 1;
  }
  if (!PyFloat_Check(weight) && !PyLong_Check(weight)) return 0;
  const double value = PyFloat_AsDouble(weight);
  for (int64_t p = 0; p < w; p++) weights[p] = value;
  return !PyErr_Occurred();
}

/* (kernel, matrix, its rows, its columns, x, scale, terms, out) -> out, or a new block in place of
   None. For the kernels `combine` and `tiled`. Without a matrix, x only gives the width. */
FUNCTION(combine, 8) {
  int (*kernel)(int64_t, int64_t, const void *, const double *, double, int64_t, const double *,
                double *const *, double *) = PyLong_AsVoidPtr(arg[0]);
  const void *matrix = PyLong_AsVoidPtr(arg[1]);
  const int64_t n = PyNumber_AsSsize_t(arg[2], NULL), m = PyNumber_AsSsize_t(arg[3], NULL);
  const double scale = PyFloat_AsDouble(arg[5]);
  PyObject *x = arg[4], *out = arg[7];
  if (PyErr_Occurred()) return NULL;
  if (!is_block(x, m, ANY) || !is_block_or_none(out, n, SIZE(x, 1))) Py_RETURN_NONE;
  PyObject *terms = PySequence_Tuple(arg[6]);
  if (!terms) return NULL;
  const int64_t w = SIZE(x, 1), count = PyTuple_GET_SIZE(terms);
  double *weights = PyMem_Malloc(count * (w * sizeof(double) + sizeof(double *)));
  if (!weights) return Py_DECREF(terms), PyErr_NoMemory();
  double **blocks = (double **)(weights + count * w);
  int64_t j = 0;
  while (j < count && read_term(ITEM(terms, j), n, w, weights + j * w, blocks + j)) j++;
  int done = 1;
  if (j < count) out = PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
  else if ((out = out == Py_None ? new_block(n, w) : Py_NewRef(out)))
    RUN(n * w, done = kernel(n, w, matrix, DATA(x), scale, count, weights, blocks, DATA(out)));
  if (!done) Py_SETREF(out, Py_NewRef(Py_None));
  PyMem_Free(weights);
  Py_DECREF(terms);
  return out;
}

/* (kernel, key, numbers, paths, first step, steps, scale) -> a new block, by `normals` of
   philox_normals.c. The numbers are a count or an array, and the paths are a pair (first, count)
   or an array. */
FUNCTION(normals, 7) {
  int (*kernel)(uint64_t, int64_t, const int64_t *, int64_t, uint64_t, const int64_t *, uint64_t,
                int64_t, double, double *) = PyLong_AsVoidPtr(arg[0]);
  const int chosen = is_array(arg[2], NPY_INT64, 1), listed = is_array(arg[3], NPY_INT64, 1);
  if (!(chosen || PyLong_Check(arg[2])) || !(listed || PyTuple_Check(arg[3]))) Py_RETURN_NONE;
  const int64_t n = chosen ? SIZE(arg[2], 0) : PyLong_AsLongLong(arg[2]);
  const int64_t w = listed ? SIZE(arg[3], 0) : PyLong_AsLongLong(ITEM(arg[3], 1));
  const uint64_t first = listed ? 0 : PyLong_AsUnsignedLongLongMask(ITEM(arg[3], 0));
  const uint64_t key = PyLong_AsUnsignedLongLongMask(arg[1]);
  const uint64_t step = PyLong_AsUnsignedLongLongMask(arg[4]);
  const int64_t steps = PyLong_AsLongLong(arg[5]);
  const double scale = PyFloat_AsDouble(arg[6]);
  PyObject *out = PyErr_Occurred() ? NULL : new_block(n, w);
  if (!out) return NULL;
  const int64_t *numbers = chosen ? DATA(arg[2]) : NULL, *paths = listed ? DATA(arg[3]) : NULL;
  int done;
  RUN(n * w * steps,
      done = kernel(key, n, numbers, w, first, paths, step, steps, scale, DATA(out)));
  return done ? out : (Py_DECREF(out), PyErr_NoMemory());
}

/* (plan, t, u, dW, plus) -> a new block with a term of each species at its nodes. The plan is the
   tuple that pointwise_kernel.py builds, and is not checked here. */
FUNCTION(nodal, 5) {
  PyObject *plan = arg[0], *u = arg[2], *dW = arg[3], *plus = arg[4];
  const int64_t n = PyLong_AsLongLong(ITEM(plan, 0)), height = PyLong_AsLongLong(ITEM(plan, 1));
  const int64_t noise_rows = PyLong_AsLongLong(ITEM(plan, 2)), *fields = DATA(ITEM(plan, 3));
  PyObject *idle = ITEM(plan, 4), *loops = ITEM(plan, 5);
  if (!is_block(u, height, ANY)) Py_RETURN_NONE;
  const double t = PyFloat_AsDouble(arg[1]);
  if (PyErr_Occurred()) return NULL;
  const int64_t w = SIZE(u, 1), species = PyTuple_GET_SIZE(loops);
  if (!is_block_or_none(dW, noise_rows, w) || !is_block_or_none(plus, height, w)) Py_RETURN_NONE;
  PyObject *block = new_block(height, w);
  if (!block) return NULL;
  double *out = DATA(block), *state = DATA(u), *noise = DATA(dW), *base = DATA(plus);
  for (int64_t i = 0; i < species; i++) {
    PyObject *loop = ITEM(loops, i), *inputs = ITEM(loop, 2);
    void (*kernel)(int64_t, int64_t, double, const double *, double *const *, const double *,
                   double *) = PyLong_AsVoidPtr(ITEM(loop, 0));
    double *arrays[PyTuple_GET_SIZE(inputs) + 1], *numbers = DATA(ITEM(loop, 1));
    for (int64_t k = 0; k < PyTuple_GET_SIZE(inputs); k++) {
      const int64_t j = PyLong_Check(ITEM(inputs, k)) ? PyLong_AsLongLong(ITEM(inputs, k)) : -1;
      if (j < 0) arrays[k] = DATA(ITEM(inputs, k));
      else if (j < species) arrays[k] = state + j * n * w;
      else if (noise) arrays[k] = noise + fields[j - species] * w;
      else return Py_DECREF(block), Py_NewRef(Py_None);
    }
    RUN(n * w, kernel(n, w, t, numbers, arrays, base ? base + i * n * w : NULL, out + i * n * w));
  }
  const int64_t *rows = DATA(idle);
  for (int64_t k = 0; k < SIZE(idle, 0); k++)
    for (int64_t at = rows[k] * w; at < (rows[k] + 1) * w; at++) out[at] = base ? base[at] : 0;
  return block;
}

/* (ufunc, number of one of its types) -> the addresses of its loop for those, and of its data. */
FUNCTION(ufunc_loop, 2) {
  const PyUFuncObject *ufunc = (PyUFuncObject *)arg[0];
  const long k = PyLong_AsLong(arg[1]);
  void *loop = ufunc->functions ? ufunc->functions[k] : 0, *data = ufunc->data ? ufunc->data[k] : 0;
  return Py_BuildValue("NN", PyLong_FromVoidPtr(loop), PyLong_FromVoidPtr(data));
}

/* A kernel that calls a Python function. An error stops the replay, which then raises it. */
static int call_python(PyObject *function) {
  const PyGILState_STATE state = PyGILState_Ensure();
  PyObject *result = PyObject_CallNoArgs(function);
  Py_XDECREF(result);
  PyGILState_Release(state);
  return result != NULL;
}

/* () -> the address of `call_python`. */
FUNCTION(python_kernel, 0) { return PyLong_FromVoidPtr(call_python); }

typedef struct {
  int (*caller)(void *kernel, void **arguments);
  void *kernel, **arguments;
} Call;

static double seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* (owner of the memory, table of Calls, times) -> how often it has made all the calls. It ends
   early if one returns 0, and after 50 ms so that Python can handle Ctrl-C. */
FUNCTION(replay, 3) {
  const Call *first = DATA(arg[1]), *end = first + SIZE(arg[1], 0);
  const int64_t times = PyLong_AsLongLong(arg[2]);
  if (PyErr_Occurred()) return NULL;
  const double deadline = seconds() + 0.05;
  int64_t done = 0;
  Py_BEGIN_ALLOW_THREADS
  while (done < times) {
    const Call *call = first;
    while (call < end && call->caller(call->kernel, call->arguments)) call++;
    if (call < end || (++done % 4 == 0 && seconds() > deadline)) break;
  }
  Py_END_ALLOW_THREADS
  return PyErr_Occurred() ? NULL : PyLong_FromLongLong(done);
}

#define ENTRY(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL}
static PyMethodDef functions[] = {
    ENTRY(address), ENTRY(empty),  ENTRY(are_blocks), ENTRY(bounded),       ENTRY(combine),
    ENTRY(normals), ENTRY(nodal),  ENTRY(ufunc_loop), ENTRY(python_kernel), ENTRY(replay), {0}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "calls", NULL, -1, functions};

PyMODINIT_FUNC PyInit_calls(void) {
  import_array();
  return PyModule_Create(&module);
}
