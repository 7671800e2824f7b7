/* Stands in for nvidia-smi. It is linked to libcuda.so.1, so it starts only where the linker finds that. */
#include <stdio.h>

int cuInit(unsigned flags);

int main(void) { return cuInit(0) || puts("linked") < 0; }
