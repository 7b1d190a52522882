// Package tracefile writes and reads trace files (GDB manual, "Trace File Format").
//
// GDB warns of header lines that it does not know, and refuses unknown blocks. So what this
// package adds goes where GDB has no objection: facts about the run into XML comments among
// the lines of the target description, and facts about a frame into trace state variables.
// docs/files.md describes the result.
package tracefile

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
	"github.com/tpserver/tpserver/target"
)

// Version numbers the additions to GDB's format. It rises when an older reader would go wrong.
const Version = 1

const (
	magic = "\x7fTRACE0\n"
	// maxLine is the longest header line that GDB accepts.
	maxLine = 999
	// frameHeader is a 16-bit tracepoint number and a 32-bit size.
	frameHeader = 6
	// terminator stands where the next frame would. GDB looks only at its first two bytes.
	terminator = "\x00\x00\x00\x00"
	// markerAddr is where a frame has the text of $_sdata. No x86-64 program can have memory there.
	markerAddr = 1 << 63
)

// The variables that describe a frame. GDB numbers the user's from 1.
const (
	timeVariable = 0x7f000001 + iota
	tidVariable
	cpuVariable
	pcVariable        // absent if a register block or the tracepoint's first location has it
	returnVariable    // absent unless 1
	droppedVariable   // absent unless 0 would be wrong
	registersVariable // the groups, and above bit 32 amd64.Registers.Missing; absent if the block is whole
	endVariables
)

var variableNames = [endVariables - timeVariable]string{
	"frame_time", "frame_tid", "frame_cpu", "frame_pc", "frame_return", "frame_dropped", "frame_registers",
}

var le = binary.LittleEndian

// Definitions is what a file says of a run.
type Definitions struct {
	// Layout is the target's. Reading a file leaves it nil.
	Layout *amd64.Layout
	// Status has its counts of frames filled in by this package.
	Status    tracedef.Status
	Variables []tracedef.Variable
	Locations []tracedef.Location
	Modules   []target.Module
	// PID is 0 for the kernel.
	PID int
	// Threads gives names to threads. It need not be complete.
	Threads []target.Thread
	// Gaps tells of hits that were missed and not counted.
	Gaps []string
}

// State says whether a file is all there is.
type State string

// The states of a file.
const (
	Open      State = "open" // being written, or its writer was killed
	Continued State = "continued"
	Closed    State = "closed"
)

// Header is all that precedes the frames.
type Header struct {
	Definitions
	// Version is 0 in a file that GDB wrote, which has none of the fields from State on,
	// nor modules and threads.
	Version      int
	RegisterSize int

	State State
	// Part counts the earlier files of the run.
	Part int
	// Origin is the run's start in nanoseconds of CLOCK_MONOTONIC.
	Origin int64
	// Dropped and Faults count from the run's start.
	Dropped, Faults uint64
}

// SameRun reports whether two files are of one run.
func (h *Header) SameRun(other *Header) bool {
	return h.Version > 0 && h.PID == other.PID && h.Status.Start.Equal(other.Status.Start)
}

// NextPart names the file that follows the one at path, unless that has been renamed.
func NextPart(path string, h *Header) (string, bool) {
	first, ok := strings.CutSuffix(path, PartPath("", h.Part))
	return PartPath(first, h.Part+1), ok
}

// PartPath names a file of a run whose first is at path.
func PartPath(path string, part int) string {
	if part == 0 {
		return path
	}
	return fmt.Sprintf("%s.%d", path, part)
}
