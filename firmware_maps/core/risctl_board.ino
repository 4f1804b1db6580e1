// A risctl board whose registers are a chain of shift registers, such as the 74HC595.
// `risctl maps export MAP -o my_board/my_board.ino` writes this sketch with the three files that it needs.
#include "risctl_core.h"
#include "risctl_map.h"

static const uint8_t DATA_PIN = 11, CLOCK_PIN = 13, LATCH_PIN = 10;
static const char SERIAL_NUMBER[] = "001";  // give each board its own, and name it in the bench file

static uint8_t banks[2 * RISCTL_MAP_BYTES];
static risctl_core core;

static void put(uint8_t value) { Serial.write(value); }

// Replace this with what drives your cells. risctl_map.h has a risctl_get_... function for each field.
static int latch(const uint8_t *registers, uint32_t size) {
  digitalWrite(LATCH_PIN, LOW);
  while (size--) shiftOut(DATA_PIN, CLOCK_PIN, MSBFIRST, registers[size]);  // byte 0 ends up nearest
  digitalWrite(LATCH_PIN, HIGH);
  return 0;
}

void setup() {
  pinMode(DATA_PIN, OUTPUT);
  pinMode(CLOCK_PIN, OUTPUT);
  pinMode(LATCH_PIN, OUTPUT);
  Serial.begin(115200);
  const risctl_board board = {RISCTL_MAP_ID, SERIAL_NUMBER, RISCTL_MAP_BYTES, banks, put, latch};
  risctl_init(&core, &board);
}

void loop() {
  while (Serial.available() > 0) risctl_feed(&core, (uint8_t)Serial.read());
}
