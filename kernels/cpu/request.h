// A call from Python, as the extension module hands it to the compiled rooms.
#pragma once
#include <stddef.h>

namespace nkm {

struct Request {
    const char* kernel;
    const void* arguments;
    size_t size;
    int materials, threads;
};

}  // namespace nkm
