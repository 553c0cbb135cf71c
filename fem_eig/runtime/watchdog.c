/* A thread that shows progress and obeys signals while Python cannot. See watchdog.py.
 *
 * It calls nothing of Python, MPI or PETSc, and allocates nothing.
 */
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

/* The order of `Text` in watchdog.py. RENAMES is pairs of paths, each ended by a zero byte. */
enum { STATUS, PHASE, LOG, NOTICE, LAST_OUTPUT, LAST_ERROR, RENAMES, TEXTS };

/* `Settings` in watchdog.py. */
typedef struct {
    int stream, is_terminal, signals, wake;
    double quiet, interval, slowing, grace, second_grace;
} Settings;

typedef struct {
    Settings settings;
    pthread_t thread;
    pthread_mutex_t lock; /* Guards all that follows. */
    char *text[TEXTS];
    size_t size[TEXTS];
    int status, is_held, first_signal;
    double start, shown, signalled, repeated; /* Times; the last three are 0 until it happens. */
} Watchdog;

enum { TICK_MS = 100 };
static const double REDRAW = 0.25;
/* Launchers and `timeout` may deliver one signal twice; a person cannot press a key again so soon. */
static const double ECHO = 0.2;

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + 1e-9 * t.tv_nsec;
}

static const char *text(const Watchdog *w, int which) { return w->text[which] ? w->text[which] : ""; }

static void put(int stream, const char *data) {
    for (ssize_t left = strlen(data), done; left > 0; data += done, left -= done)
        if ((done = write(stream, data, left)) <= 0) return;
}

static void erase_line(const Watchdog *w) {
    if (w->settings.is_terminal && w->shown) put(w->settings.stream, "\r\033[K");
}

static void flush_log(Watchdog *w, double time) {
    if (w->size[LOG] && time - w->start >= w->settings.quiet) {
        put(w->settings.stream, w->text[LOG]);
        w->size[LOG] = 0;
        w->shown = time;
    }
}

static void show(Watchdog *w, double time) {
    const Settings *s = &w->settings;
    double elapsed = time - w->start, slowed = s->slowing * elapsed;
    flush_log(w, time);
    double pause = s->is_terminal ? REDRAW : slowed > s->interval ? slowed : s->interval;
    if (elapsed < s->quiet || time - w->shown < pause) return;
    char line[256];
    struct winsize window;
    size_t room = sizeof line - 8;
    /* A line that wrapped could not be drawn over. */
    if (s->is_terminal && !ioctl(s->stream, TIOCGWINSZ, &window) && window.ws_col && window.ws_col < room)
        room = window.ws_col;
    snprintf(line, room, "[%6.1f s] %s%s", elapsed, text(w, STATUS), text(w, PHASE));
    put(s->stream, strcat(line, s->is_terminal ? "\033[K\r" : "\n"));
    w->shown = time;
}

static void rename_files(const Watchdog *w) {
    for (const char *from = text(w, RENAMES), *to; *from; from = to + strlen(to) + 1)
        rename(from, to = from + strlen(from) + 1);
}

static void end_process(const Watchdog *w) {
    rename_files(w);
    erase_line(w);
    put(STDOUT_FILENO, text(w, LAST_OUTPUT));
    put(STDERR_FILENO, text(w, LAST_ERROR));
    _exit(w->status ? w->status : 128 + w->first_signal);
}

static void receive(Watchdog *w, int number, double time) {
    if (!w->signalled) {
        w->signalled = time;
        w->first_signal = number;
        rename_files(w); /* At once, since SIGKILL may follow before the run can stop. */
        erase_line(w);
        put(w->settings.stream, text(w, NOTICE));
    } else if (number == SIGINT && time - w->signalled > ECHO && !w->repeated)
        w->repeated = time;
}

static void *watch(void *argument) {
    Watchdog *w = argument;
    const Settings *s = &w->settings;
    for (;;) {
        struct pollfd request = {s->signals, POLLIN, 0};
        unsigned char number = 255;
        if (poll(&request, 1, TICK_MS) > 0 && (read(s->signals, &number, 1) < 1 || !number)) return NULL;
        pthread_mutex_lock(&w->lock);
        double time = now();
        if (number == SIGINT || number == SIGTERM) receive(w, number, time);
        if ((w->signalled && !w->is_held && time - w->signalled >= s->grace) ||
            (w->repeated && time - w->repeated >= s->second_grace))
            end_process(w);
        if (s->stream >= 0) show(w, time);
        pthread_mutex_unlock(&w->lock);
    }
}

/* Returns NULL if no thread can be had. */
Watchdog *watchdog_start(const Settings *settings) {
    Watchdog *w = calloc(1, sizeof *w);
    if (!w) return NULL;
    w->settings = *settings;
    w->start = now();
    pthread_mutex_init(&w->lock, NULL);
    sigset_t all, usual; /* The thread inherits the mask, so signals still wake the main thread's waits. */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &usual);
    int failed = pthread_create(&w->thread, NULL, watch, w);
    pthread_sigmask(SIG_SETMASK, &usual, NULL);
    if (failed) free(w);
    return failed ? NULL : w;
}

/* Replaces a text; for LOG, appends to it. */
void watchdog_set(Watchdog *w, int which, const char *data, size_t size) {
    pthread_mutex_lock(&w->lock);
    size_t kept = which == LOG ? w->size[LOG] : 0;
    char *grown = realloc(w->text[which], kept + size + 1);
    if (grown) {
        memcpy(grown + kept, data, size);
        grown[w->size[which] = kept + size] = 0;
        w->text[which] = grown;
    }
    pthread_mutex_unlock(&w->lock);
}

void watchdog_hold(Watchdog *w, int is_held) {
    pthread_mutex_lock(&w->lock);
    w->is_held = is_held;
    pthread_mutex_unlock(&w->lock);
}

void watchdog_set_status(Watchdog *w, int status) {
    pthread_mutex_lock(&w->lock);
    w->status = status;
    pthread_mutex_unlock(&w->lock);
}

/* Clears the terminal's line and writes what the log is owed, so that the caller may print. */
void watchdog_settle(Watchdog *w) {
    pthread_mutex_lock(&w->lock);
    flush_log(w, now());
    erase_line(w);
    if (w->shown) w->shown = now();
    pthread_mutex_unlock(&w->lock);
}

void watchdog_stop(Watchdog *w) {
    if (write(w->settings.wake, "", 1) != 1) pthread_cancel(w->thread);
    pthread_join(w->thread, NULL);
    watchdog_settle(w);
    for (int which = 0; which < TEXTS; which++) free(w->text[which]);
    pthread_mutex_destroy(&w->lock);
    free(w);
}
