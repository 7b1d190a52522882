package amd64

import "sync"

func cpuid(leaf, sub uint32) (a, b, c, d uint32)
func xcr0() uint32

// TSC reads the time-stamp counter, after all earlier instructions.
func TSC() uint64

// The XSAVE state components that GDB can show (Intel SDM volume 1, section 13.1).
const (
	x87State    = 0
	sseState    = 1
	avxState    = 2
	opmaskState = 5
	zmmHiState  = 6
	zmm16State  = 7
	pkruState   = 9

	legacyMask = 1<<x87State | 1<<sseState
	shownMask  = legacyMask | 1<<avxState | 1<<opmaskState | 1<<zmmHiState | 1<<zmm16State | 1<<pkruState

	// XSaveHeader is the offset of XSTATE_BV, and the size of an FXSAVE image.
	XSaveHeader = 512
	legacySize  = XSaveHeader + 64
)

// CPU is what generated code and register access need to know of the processor.
type CPU struct {
	XSave bool
	RDPID bool
	// KernelXSaveSize bounds the image that ptrace reads and writes.
	KernelXSaveSize int

	mask    uint32
	size    int
	offsets [pkruState + 1]int
}

// Host describes the processor that this program runs on.
var Host = sync.OnceValue(func() *CPU {
	cpu := &CPU{mask: legacyMask, size: legacySize, KernelXSaveSize: legacySize}
	if top, _, _, _ := cpuid(0, 0); top >= 7 {
		_, _, c, _ := cpuid(7, 0)
		cpu.RDPID = c&(1<<22) != 0
	}
	if _, _, c, _ := cpuid(1, 0); c&(1<<27) == 0 { // OSXSAVE
		return cpu
	}
	cpu.XSave, cpu.mask = true, xcr0()&shownMask
	_, _, largest, _ := cpuid(0xd, 0)
	cpu.KernelXSaveSize = int(largest)
	// Offsets differ between vendors, so each comes from its own sub-leaf (section 13.2).
	for state := avxState; state <= pkruState; state++ {
		if cpu.has(state) {
			size, offset, _, _ := cpuid(0xd, uint32(state))
			cpu.offsets[state] = int(offset)
			cpu.size = max(cpu.size, int(offset+size))
		}
	}
	return cpu
})

func (c *CPU) has(state int) bool { return c.mask&(1<<state) != 0 }

// XSaveRequest returns the component mask and the image size that cover the groups.
func (c *CPU) XSaveRequest(groups Groups) (mask uint32, size int) {
	if groups&Extended != 0 {
		return c.mask, c.size
	}
	return legacyMask, legacySize
}
