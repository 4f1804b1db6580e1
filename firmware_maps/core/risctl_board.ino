// A risctl board whose registers are a chain of shift registers, such as the 74HC595.
// `risctl maps export MAP -o my_board/my_board.ino` writes this sketch with the three files that it needs.
#include "risctl_core.h"
#include "risctl_map.h"

static const uint8_t DATA_PIN = 11, CLOCK_PIN = 13, LATCH_PIN = 10;
static const uint8_t TRIGGER_PIN = 2;  // a rising edge steps through the stored beams
static const uint8_t SYNC_PIN = 9;     // rises when a new beam is in place
static const char SERIAL_NUMBER[] = "001";  // give each board its own, and name it in the bench file

// Stored beams get the RAM that is left. Lower this if you add variables of your own.
#ifdef __AVR__
static const long STORE_BYTES = (RAMEND - RAMSTART + 1L) - RISCTL_AVR_RAM;
#else
static const long STORE_BYTES = 8192;
#endif

static uint8_t banks[2 * RISCTL_MAP_BYTES], beams[STORE_BYTES > 0 ? STORE_BYTES : 1];
static volatile uint8_t edges;
static risctl_core core;

static void put(uint8_t value) { Serial.write(value); }
static uint32_t now_us() { return micros(); }
static void set_sync(int level) { digitalWrite(SYNC_PIN, level); }
static void count_edge() { edges = edges + 1; }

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
  pinMode(SYNC_PIN, OUTPUT);
  pinMode(TRIGGER_PIN, INPUT_PULLUP);
  attachInterrupt(digitalPinToInterrupt(TRIGGER_PIN), count_edge, RISING);
  Serial.begin(115200);
  const risctl_board board = {RISCTL_MAP_ID, SERIAL_NUMBER, RISCTL_MAP_BYTES, banks, put, latch};
  const risctl_store store = {beams, sizeof beams, now_us, set_sync};
  risctl_init_from(&core, &board, risctl_power_on);
  risctl_attach_store(&core, &store);
}

void loop() {
  static uint8_t served;
  const uint32_t run = core.play.run;
  if (Serial.available() > 0) risctl_feed(&core, (uint8_t)Serial.read());
  if (core.play.run != run) served = edges;  // edges from before a list started do not count
  for (; served != edges; served++) risctl_trigger(&core);
  risctl_poll(&core);
}
