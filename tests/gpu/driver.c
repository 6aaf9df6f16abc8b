// A stand-in for NVIDIA's driver, which prints what the real cuda-bindings hands to it.

#include <stdio.h>
#include <string.h>

enum { INVALID_IMAGE = 200, NOT_FOUND = 500 };
static void* current;

static int version(int* found) { *found = 13000; return 0; }
static int device(int* found, int index) { *found = index; return 0; }
static int retain(void** context, int index) { *context = (void*)(100L + index); return 0; }
static int push(void* context) { current = context; return 0; }
static int pop(void** context) { current = 0; return 0; }

static int load(void** module, const char* code) {
    *module = (void*)2;
    return current && !memcmp(code, "\177ELF", 4) ? 0 : INVALID_IMAGE;
}

static int function(void** found, void* module, const char* name) {
    *found = (void*)3;
    return strcmp(name, "score") ? NOT_FOUND : 0;
}

// It reads the arguments of `score`: the last two fields of its structs, and its number.
static int launch(void* kernel, unsigned blocks, unsigned by, unsigned bz, unsigned threads, unsigned ty, unsigned tz,
                  unsigned shared, void* stream, char** arguments, void** extra) {
    printf("context %ld, stream %ld, kernel %ld, ", (long)current, (long)stream, (long)kernel);
    printf("%ux%ux%u blocks of %ux%ux%u, %u shared, %ld extra: ", blocks, by, bz, threads, ty, tz, shared, (long)extra);
    printf("%d passes, steepness %g, ", *(int*)(arguments[0] + 32), *(float*)(arguments[0] + 36));
    printf("population %d, %d parts, ", *(int*)(arguments[1] + 32), *(int*)(arguments[1] + 36));
    printf("from block %d\n", *(int*)arguments[2]);
    fflush(stdout);
    return 0;
}

int cuGetProcAddress_v2(const char* name, void** found, int wanted, unsigned long flags, int* status) {
    const struct { const char* name; void* address; } known[] = {
        {"cuDriverGetVersion", version}, {"cuDeviceGet", device}, {"cuDevicePrimaryCtxRetain", retain},
        {"cuCtxPushCurrent", push}, {"cuCtxPopCurrent", pop}, {"cuModuleLoadData", load},
        {"cuModuleGetFunction", function}, {"cuLaunchKernel", launch},
    };
    *found = 0;
    for (unsigned place = 0; place < sizeof known / sizeof *known; place++) {
        if (!strcmp(name, known[place].name)) *found = known[place].address;
    }
    return 0;
}
