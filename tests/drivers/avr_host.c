/* Runs a sketch on a simulated ATmega328P, with its UART on standard input and output.
   It wires up what the sketch expects: a chain of shift registers, the sync output, and a trigger that pulses
   every 6 ms. Each rise of sync appends the time in microseconds and the registers to sync.txt. */
#include <poll.h>
#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static avr_t *avr;
static int size, ready = 1, line;
static unsigned char chain[2048], outputs[2048];
static avr_irq_t *pin(char port, int bit) { return avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ(port), bit); }
static avr_irq_t *uart(int irq) { return avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), irq); }

static void sent(avr_irq_t *irq, uint32_t value, void *unused) { if (write(line, &value, 1) != 1) exit(1); }
static void flow(avr_irq_t *irq, uint32_t value, void *on) { ready = on != NULL; }

static void clocked(avr_irq_t *irq, uint32_t level, void *unused)
{
    for (int at = 0, carry = pin('B', 3)->value & 1; level && at < size; at++) {
        int next = chain[at] >> 7;
        chain[at] = chain[at] << 1 | carry;
        carry = next;
    }
}

static void latched(avr_irq_t *irq, uint32_t level, void *unused)
{
    for (int at = 0; level && at < size; at++) outputs[at] = chain[at];
}

static void synced(avr_irq_t *irq, uint32_t level, void *unused)
{
    if (!level) return;
    FILE *log = fopen("sync.txt", "a");
    fprintf(log, "%llu ", (unsigned long long)avr->cycle / 16);
    for (int at = 0; at < size; at++) fprintf(log, "%02x", outputs[at]);
    fprintf(log, "\n");
    fclose(log);
}

int main(int count, char **arguments)
{
    elf_firmware_t firmware = {0};
    uint32_t flags = 0;
    line = dup(1);
    if (!freopen("simavr.log", "w", stdout) || elf_read_firmware(arguments[1], &firmware)) return 1;
    size = atoi(arguments[2]);
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    firmware.frequency = 16000000;
    avr_load_firmware(avr, &firmware);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    avr_irq_register_notify(uart(UART_IRQ_OUTPUT), sent, NULL);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XON), flow, avr);
    avr_irq_register_notify(uart(UART_IRQ_OUT_XOFF), flow, NULL);
    avr_irq_register_notify(pin('B', 5), clocked, NULL);
    avr_irq_register_notify(pin('B', 2), latched, NULL);
    avr_irq_register_notify(pin('B', 1), synced, NULL);
    for (avr_cycle_count_t next = 160000;; next += 1600) { /* a byte every 100 us at most, as on the wire */
        struct pollfd input = {0, POLLIN, 0};
        unsigned char byte;
        while (avr->cycle < next)
            if (avr_run(avr) == cpu_Crashed) return 1;
        if (ready && poll(&input, 1, 0) > 0 && read(0, &byte, 1) == 1) avr_raise_irq(uart(UART_IRQ_INPUT), byte);
        if (next % 48000 == 0) avr_raise_irq(pin('D', 2), next / 48000 % 2);
    }
}
