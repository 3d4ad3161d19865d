// Reads a kernel's arguments and memory, calls it, and writes the memory back. See `Emulated` in support.py.
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

void run(int64_t *arguments, int32_t *abandoned);

int main(void) {
  int64_t sizes[2], sent[128][2], arguments[128];
  int32_t abandoned = 0;
  if (fread(sizes, 8, 2, stdin) != 2 || fread(sent, 16, sizes[0], stdin) != sizes[0]) return 1;
  char *memory = malloc(sizes[1]);
  if (fread(memory, 1, sizes[1], stdin) != sizes[1]) return 1;
  for (int k = 0; k < sizes[0]; k++) arguments[k] = sent[k][1] + (sent[k][0] ? (int64_t)memory : 0);
  run(arguments, &abandoned);
  return fwrite(memory, 1, sizes[1], stdout) != sizes[1];
}
