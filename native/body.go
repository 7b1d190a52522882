// Package native generates the x86-64 code that runs inside a traced program, and
// decides which bytes of the program to replace. It makes no system calls.
package native

import (
	"math/bits"

	"github.com/tpserver/tpserver/agentexpr"
	"github.com/tpserver/tpserver/frames"
)

// Hit is one probe's share of a Body.
type Hit struct {
	Program *agentexpr.Program
	Policy  *frames.Policy
}

// Clock converts the time-stamp counter to CLOCK_MONOTONIC.
type Clock struct {
	// Ticks and Nanoseconds are one moment, before any that is converted.
	Ticks, Nanoseconds uint64
	// Scale is the nanoseconds in 2^32 ticks.
	Scale uint64
	// Epoch is what to add to the nanoseconds to count from 1970.
	Epoch uint64
}

// At converts ticks, as generated code does.
func (c *Clock) At(ticks uint64) uint64 {
	high, low := bits.Mul64(ticks-c.Ticks, c.Scale)
	return c.Nanoseconds + (high<<32 | low>>32)
}

// Environment is what all the code of one run has compiled in.
type Environment struct {
	Layout *frames.Layout
	Clock  Clock
	PID    int
	// Switches makes hits test their tracepoint's switch. Without it, a probe that is
	// turned off must be removed.
	Switches bool
}

// Body is the code for all the probes at one address.
//
// A thread enters at Entry, with the base of gs at its writer's block, and leaves by running
// off the end with its registers, flags, red zone and vector state as they were. The code
// holds no address of itself, not even on the stack, so a stopped thread can be moved to the
// same offset in a copy.
type Body struct {
	Code  []byte
	Entry int
	// Faults maps the offset of each instruction that may fault to the offset at which to go on.
	Faults map[int]int
	// Escapes maps the offset of an int3 to the index of a Hit. A thread gets there, with
	// its state as at Entry, when it has no writer's block or no stack to spare. That hit and
	// the later ones have had no effect, and are left to the interpreter.
	Escapes map[int]int
}
