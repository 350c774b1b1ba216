/* outb and inb, through the dio8255 daemon. It needs libc and the socket's group, but not root.
 *
 *     cc -o ports ports.c
 *     ./ports /run/dio8255/dio8255.sock A=0x0f B
 *
 * Each dio_ function returns 0, or prints why it failed and returns the command's exit status.
 */
#define _POSIX_C_SOURCE 200809L

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

enum { BAD_USAGE = 2, NO_DAEMON = 4 };

static int fail(int status, const char *what, const char *why)
{
    fprintf(stderr, "%s: %s\n", what, why);
    return status;
}

static int dio_open(const char *path, FILE **dio)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path)
        return fail(BAD_USAGE, path, "the path is too long for a socket");
    strcpy(address.sun_path, path);

    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof address) == 0 &&
        (*dio = fdopen(fd, "r")))
        return 0;
    int status = fail(NO_DAEMON, path, strerror(errno));
    if (fd >= 0)
        close(fd);
    return status;
}

/* Sends one request. This client asks for no notifications, so the next line is the reply. */
static int dio_call(FILE *dio, const char *name, const char *request, unsigned long *value)
{
    static const char plain[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-.:";
    if (strlen(name) > 200 || name[strspn(name, plain)])
        return fail(BAD_USAGE, name, "this is not the name of a line, pin or port");

    size_t size = 0, length = strlen(request);
    char *reply = NULL;
    if (send(fileno(dio), request, length, MSG_NOSIGNAL) != (ssize_t)length ||
        getline(&reply, &size, dio) < 1 || !strchr(reply, '\n')) {
        free(reply);
        return fail(NO_DAEMON, name, "lost the daemon; see its log");
    }
    *strchr(reply, '\n') = '\0';

    /* The reply has "result":{"values":{"B":253}} or "error":{"code":3,"message":"..."}. */
    int status = 0;
    const char *values = strstr(reply, "\"values\":{\""), *code = strstr(reply, "\"code\":");
    const char *found = values ? strstr(values + strlen("\"values\":"), "\":") : NULL;
    if (found) {
        /* A line of one pin is true or false. */
        *value = found[2] == 't' ? 1 : strtoul(found + 2, NULL, 10);
    } else {
        status = code ? atoi(code + strlen("\"code\":")) : 0;
        status = fail(status > 0 ? status : BAD_USAGE, name, reply);
    }
    free(reply);
    return status;
}

/* In place of outb(value, base): dio_out(dio, "A", value). It succeeds if the write reads back. */
static int dio_out(FILE *dio, const char *name, unsigned long value)
{
    char request[512];
    snprintf(request, sizeof request,
             "{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"set\",\"params\":{\"values\":{\"%s\":%lu}}}\n",
             name, value);
    return dio_call(dio, name, request, &value);
}

/* In place of value = inb(base + 1): dio_in(dio, "B", &value). */
static int dio_in(FILE *dio, const char *name, unsigned long *value)
{
    char request[512];
    snprintf(request, sizeof request,
             "{\"jsonrpc\":\"2.0\",\"id\":1,\"method\":\"get\",\"params\":{\"names\":[\"%s\"]}}\n", name);
    return dio_call(dio, name, request, value);
}

/* Writes NAME=NUMBER, or prints NAME. */
static int step(FILE *dio, char *name)
{
    unsigned long value = 0;
    char *number = strchr(name, '='), *end;
    if (!number) {
        int status = dio_in(dio, name, &value);
        if (status == 0)
            printf("%s=0x%02lx\n", name, value);
        return status;
    }
    *number++ = '\0';
    /* A leading zero could mean octal, decimal or bits, so it is refused. */
    int is_clear = (*number >= '1' && *number <= '9') || strcmp(number, "0") == 0 ||
                   strncmp(number, "0x", 2) == 0;
    value = strtoul(number, &end, 0);
    if (!is_clear || *end)
        return fail(BAD_USAGE, name, "give a number such as 15 or 0x0f");
    return dio_out(dio, name, value);
}

int main(int argc, char **argv)
{
    if (argc < 3)
        return fail(BAD_USAGE, "usage", "ports SOCKET NAME[=NUMBER]...");
    FILE *dio = NULL;
    int status = dio_open(argv[1], &dio);
    for (int i = 2; status == 0 && i < argc; i++)
        status = step(dio, argv[i]);
    if (dio)
        fclose(dio);
    return status;
}
