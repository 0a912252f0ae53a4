/* A program that stands in for XLA. It loads the library that it is given, prints its table, and
 * calls the product with call frames of its own. It exits with 1 if anything is amiss. */

#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "spikemat.h"
#include "xla/ffi/api/c_api.h"

#define CHECK(condition) \
  ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))

/* The matrix, densely and as compressed rows. */
enum { ROWS = 3, COLUMNS = 4, ENTRIES = 5 };
static const float dense[ROWS][COLUMNS] = {{0.5f, 0, 1, 0}, {0, 2, 0, 0}, {0, 0, 4, -8}};
static float data[ENTRIES] = {0.5f, 1, 2, 4, -8};
static int32_t indices[ENTRIES] = {0, 2, 1, 2, 3}, indptr[ROWS + 1] = {0, 2, 3, 5};

struct XLA_FFI_Error {
  XLA_FFI_Error_Code code;
  char message[256];
};

static XLA_FFI_Error* create_error(XLA_FFI_Error_Create_Args* args) {
  static XLA_FFI_Error error;
  error.code = args->errc;
  snprintf(error.message, sizeof error.message, "%s", args->message);
  return &error;
}

static const XLA_FFI_Api api = {.struct_size = XLA_FFI_Api_STRUCT_SIZE,
                                .XLA_FFI_Error_Create = create_error};

#define VECTOR(dtype, elements, length) \
  (&(XLA_FFI_Buffer){XLA_FFI_Buffer_STRUCT_SIZE, NULL, dtype, elements, 1, (int64_t[]){length}})
#define TEXT(text) (&(XLA_FFI_ByteSpan){text, strlen(text)})

/* Multiplies `x` by the matrix, along a route, into `y`. */
static XLA_FFI_Error* multiply(XLA_FFI_Handler* product, const char* route, XLA_FFI_Buffer* x,
                               XLA_FFI_Buffer* y) {
  void* operands[] = {VECTOR(XLA_FFI_DataType_F32, data, ENTRIES), x,
                      VECTOR(XLA_FFI_DataType_S32, indices, ENTRIES),
                      VECTOR(XLA_FFI_DataType_S32, indptr, ROWS + 1)};
  XLA_FFI_ArgType operand_types[] = {XLA_FFI_ArgType_BUFFER, XLA_FFI_ArgType_BUFFER,
                                     XLA_FFI_ArgType_BUFFER, XLA_FFI_ArgType_BUFFER};
  void* results[] = {y};
  XLA_FFI_RetType result_types[] = {XLA_FFI_RetType_BUFFER};

  int64_t axis = 0;
  bool binary = x->dtype == XLA_FFI_DataType_PRED;
  XLA_FFI_ByteSpan* names[] = {TEXT("axis"), TEXT("binary"), TEXT("route")};
  XLA_FFI_AttrType types[] = {XLA_FFI_AttrType_SCALAR, XLA_FFI_AttrType_SCALAR,
                              XLA_FFI_AttrType_STRING};
  void* values[] = {&(XLA_FFI_Scalar){XLA_FFI_DataType_S64, &axis},
                    &(XLA_FFI_Scalar){XLA_FFI_DataType_PRED, &binary}, TEXT(route)};

  XLA_FFI_CallFrame frame = {
      .struct_size = XLA_FFI_CallFrame_STRUCT_SIZE,
      .api = &api,
      .stage = XLA_FFI_ExecutionStage_EXECUTE,
      .args = {XLA_FFI_Args_STRUCT_SIZE, NULL, 4, operand_types, operands},
      .rets = {XLA_FFI_Rets_STRUCT_SIZE, NULL, 1, result_types, results},
      .attrs = {XLA_FFI_Attrs_STRUCT_SIZE, NULL, 3, types, names, values},
  };
  return product(&frame);
}

static void check_spikes_times_matrix(XLA_FFI_Handler* product) {
  bool spikes[ROWS] = {true, false, true};
  float y[COLUMNS] = {9, 9, 9, 9};
  CHECK(!multiply(product, "push", VECTOR(XLA_FFI_DataType_PRED, spikes, ROWS),
                  VECTOR(XLA_FFI_DataType_F32, y, COLUMNS)));
  for (int j = 0; j < COLUMNS; ++j) {
    float sum = 0;
    for (int i = 0; i < ROWS; ++i) sum += spikes[i] * dense[i][j];
    CHECK(y[j] == sum);
  }
}

static void check_matrix_times_numbers(XLA_FFI_Handler* product) {
  float x[COLUMNS] = {2, -1, 3, 0.25f}, y[ROWS] = {9, 9, 9};
  CHECK(!multiply(product, "pull", VECTOR(XLA_FFI_DataType_F32, x, COLUMNS),
                  VECTOR(XLA_FFI_DataType_F32, y, ROWS)));
  for (int i = 0; i < ROWS; ++i) {
    float sum = 0;
    for (int j = 0; j < COLUMNS; ++j) sum += dense[i][j] * x[j];
    CHECK(y[i] == sum);
  }
}

static void check_too_few_spikes_are_refused(XLA_FFI_Handler* product) {
  bool spikes[ROWS - 1] = {true, true};
  float y[COLUMNS];
  XLA_FFI_Error* error = multiply(product, "push", VECTOR(XLA_FFI_DataType_PRED, spikes, ROWS - 1),
                                  VECTOR(XLA_FFI_DataType_F32, y, COLUMNS));
  CHECK(error && error->code == XLA_FFI_Error_Code_INVALID_ARGUMENT);
  CHECK(!strcmp(error->message, "spikemat: an index array has 4 elements of I32, expected 3 of I32"));
}

/* XLA asks this of each handler as it is registered. */
static void check_metadata(XLA_FFI_Handler* handler) {
  XLA_FFI_Metadata metadata = {.struct_size = XLA_FFI_Metadata_STRUCT_SIZE};
  XLA_FFI_Metadata_Extension query = {
      {XLA_FFI_Metadata_Extension_STRUCT_SIZE, XLA_FFI_Extension_Metadata, NULL}, &metadata};
  XLA_FFI_CallFrame frame = {.struct_size = XLA_FFI_CallFrame_STRUCT_SIZE,
                             .extension_start = &query.extension_base,
                             .api = &api};
  CHECK(!handler(&frame));
  CHECK(metadata.api_version.major_version == XLA_FFI_API_MAJOR);
  CHECK(metadata.api_version.minor_version == XLA_FFI_API_MINOR);
}

int main(int argc, char** argv) {
  CHECK(argc == 2);
  void* library = dlopen(argv[1], RTLD_NOW | RTLD_LOCAL);
  if (!library) fprintf(stderr, "%s\n", dlerror());
  CHECK(library);
  void* symbol = dlsym(library, "spikemat_handler_table");
  CHECK(symbol);
  const SpikematHandlerTable* (*get_table)(void);
  memcpy(&get_table, &symbol, sizeof symbol); /* ISO C has no cast from data to a function. */

  const SpikematHandlerTable* table = get_table();
  CHECK(table->abi_version == SPIKEMAT_ABI_VERSION && table == get_table());
  XLA_FFI_Handler* product = NULL;
  bool has_cuda = false;
  for (size_t k = 0; k < table->count; ++k) {
    const SpikematHandler* handler = &table->handlers[k];
    printf("\"%s\" \"%s\" %u\n", handler->name, handler->platform, (unsigned)handler->stages);
    bool on_cuda = !strcmp(handler->platform, "CUDA");
    CHECK(handler->stages == (SPIKEMAT_STAGE_EXECUTE | (on_cuda ? SPIKEMAT_STAGE_INITIALIZE : 0)));
    check_metadata(handler->address);
    if (!on_cuda && !strcmp(handler->name, "spikemat_product")) product = handler->address;
    has_cuda |= on_cuda;
  }
  CHECK(has_cuda == (table->product_scratch != NULL));
  CHECK(!has_cuda || table->product_scratch(ROWS, COLUMNS, ENTRIES, 1, 1, sizeof(float), true) > 0);

  CHECK(product);
  check_spikes_times_matrix(product);
  check_too_few_spikes_are_refused(product);
  check_matrix_times_numbers(product);
  return 0;
}
