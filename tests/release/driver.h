// What a program needs to take a kernel's operands from standard input, and to print its result.
// Both streams are runs of blocks: a count of bytes, and then those bytes.
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static int64_t taken;  // the bytes of the latest block
static void *held[256];
static int holding;

// Each block has an allocation of its own, so that a sanitizer sees a step beyond it.
static void *take(void) {
  if (fread(&taken, sizeof taken, 1, stdin) != 1) exit(2);
  void *const block = held[holding++] = malloc(taken ? taken : 1);
  if (!block || (int64_t)fread(block, 1, taken, stdin) != taken) exit(2);
  return block;
}

static int has_more(void) {
  while (holding) free(held[--holding]);
  return ungetc(getchar(), stdin) != EOF;
}

static void give(const void *block, int64_t bytes) {
  fwrite(&bytes, sizeof bytes, 1, stdout);
  if (bytes) fwrite(block, 1, bytes, stdout);
}

// A kernel that polls listens for SIGINT only if its caller has a handler.
static void on_interrupt(int number) { _Exit(128 + number); }

#define TAKE_SHAPE(tensor) memcpy(tensor.shape, take(), sizeof tensor.shape)

#define TAKE_ENTRIES(tensor, pack)                                    \
  do {                                                                \
    const int64_t *const shape = take(), *const coords = take();      \
    const void *const vals = take();                                  \
    if (pack(&tensor, shape, taken / sizeof *tensor.vals, coords, vals)) exit(3); \
  } while (0)

// Prints positions or coordinates in 64 bits, whatever their type.
#define GIVE_WIDE(array, count)                                       \
  do {                                                                \
    const int64_t length = count, bytes = 8 * length;                 \
    fwrite(&bytes, sizeof bytes, 1, stdout);                          \
    for (int64_t n = 0; n < length; n++) fwrite(&(int64_t){array[n]}, 8, 1, stdout); \
  } while (0)
