// This sketch is yours: generating again keeps your edits.
#include <EtesBoard.h>

// y, in the rig's units. Return ETES_NAN for a reading that failed.
float etes_read_sensor() {
  return etes_board_read();
}

// theta[0] to theta[ETES_INPUTS - 1], in the rig's units and within its limits.
void etes_write_inputs(const float *theta) {
  etes_board_write(theta);
}

void setup() {
  etes_board_begin();
}

void loop() {
  etes_board_poll();
}
