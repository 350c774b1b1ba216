/* The reference for the Modbus bridge: libmodbus's server, over coils that are only memory.
 * It says on which port of loopback it listens, and serves one master. */

#include <arpa/inet.h>
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>

int main(void)
{
	modbus_t *server = modbus_new_tcp("127.0.0.1", 0);
	modbus_mapping_t *tables = modbus_mapping_new(192, 0, 0, 0);
	int listener = server && tables ? modbus_tcp_listen(server, 1) : -1;
	struct sockaddr_in address;
	socklen_t size = sizeof address;
	uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
	int length;

	if (listener < 0 || getsockname(listener, (struct sockaddr *)&address, &size) < 0) {
		fprintf(stderr, "cannot listen: %s\n", modbus_strerror(errno));
		return 1;
	}
	fprintf(stderr, "listening on 127.0.0.1:%d, with libmodbus\n", ntohs(address.sin_port));
	if (modbus_tcp_accept(server, &listener) < 0) {
		fprintf(stderr, "cannot accept: %s\n", modbus_strerror(errno));
		return 1;
	}
	while ((length = modbus_receive(server, request)) > 0)
		modbus_reply(server, request, length, tables);
	return 0;
}
