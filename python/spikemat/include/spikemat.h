/* spikemat's C ABI: a table of its handlers of XLA's custom calls, for a program that embeds XLA.
 *
 * `make c-library` builds a library that exports it, and the Python package's extension module
 * exports it too. The manual's page on C and C++ describes the product's operands and attributes.
 */

#ifndef SPIKEMAT_H
#define SPIKEMAT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* While this number stays the same, so do the structs below and the call of `spikemat_product`,
 * except that `SpikematHandlerTable` may gain fields at its end. The other handlers, and the order
 * of all, may change with any release. */
#define SPIKEMAT_ABI_VERSION 1

/* The bits of `SpikematHandler.stages`. Each is 1 << an `XLA_FFI_ExecutionStage`. */
#define SPIKEMAT_STAGE_INSTANTIATE 1u
#define SPIKEMAT_STAGE_PREPARE 2u
#define SPIKEMAT_STAGE_INITIALIZE 4u
#define SPIKEMAT_STAGE_EXECUTE 8u

/* XLA defines these in xla/ffi/api/c_api.h. The handlers use version 0.3 of that interface. */
struct XLA_FFI_CallFrame;
struct XLA_FFI_Error;

/* A handler, and how XLA must be told of it. */
typedef struct SpikematHandler {
  /* The target of the custom call, such as "spikemat_product". */
  const char* name;
  /* XLA's name for the platform: "Host" or "CUDA". */
  const char* platform;
  /* An `XLA_FFI_Handler`. It reports its own traits when XLA asks for its metadata. */
  struct XLA_FFI_Error* (*address)(struct XLA_FFI_CallFrame* frame);
  /* The stages for which `address` must be registered. */
  uint32_t stages;
} SpikematHandler;

typedef struct SpikematHandlerTable {
  /* Compare this with SPIKEMAT_ABI_VERSION before reading any other field. */
  uint32_t abi_version;
  size_t count;
  const SpikematHandler* handlers;
  /* On CUDA, `spikemat_product` has a second result of at least this many bytes, as scratch.
   * The operand is taken as (outer, inputs, inner), and the result as (outer, outputs, inner).
   * The matrix has `entries` slots, a weight has `weight_size` bytes, and `binary` is the call's
   * attribute. The pointer is NULL if the library was built without CUDA. */
  size_t (*product_scratch)(size_t inputs, size_t outputs, size_t entries, size_t outer,
                            size_t inner, size_t weight_size, bool binary);
} SpikematHandlerTable;

/* Returns the table, which is never NULL, changed or freed. Any thread may call this. Once a handler
 * has run, the library may have threads of its own, and must not be unloaded. */
const SpikematHandlerTable* spikemat_handler_table(void);

#ifdef __cplusplus
}
#endif

#endif
