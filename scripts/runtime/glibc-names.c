// The official Node is built for glibc. With these few names beside it, it runs under musl's loader.
#include <stdint.h>
#include <stdlib.h>
#include <sys/random.h>

// musl has these under another name.
int fcntl(int, int, ...);
int fcntl64(int descriptor, int command, void *argument) { return fcntl(descriptor, command, argument); }
int pthread_atfork(void *, void *, void *);
int __register_atfork(void *before, void *parent, void *child) { return pthread_atfork(before, parent, child); }
uint32_t arc4random(void) {
  uint32_t number;
  getrandom(&number, sizeof number, 0);
  return number;
}

// Node runs without these.
char __libc_single_threaded;
void *__libc_stack_end;
char __cpu_model[16];
int __cpu_indicator_init(void) { return 0; }
int __cxa_thread_atexit_impl(void) { return 0; }
int _dl_find_object(void) { return -1; }
int backtrace(void) { return 0; }
char **backtrace_symbols(void) { return NULL; }
void backtrace_symbols_fd(void) {}
const char *gnu_get_libc_version(void) { return ""; }

// No check gets to these.
void __strftime_l(void) { abort(); }
void getcontext(void) { abort(); }
void makecontext(void) { abort(); }
void setcontext(void) { abort(); }
