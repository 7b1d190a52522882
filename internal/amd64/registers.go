// Package amd64 describes the x86-64 registers as GDB numbers them. Agent
// expressions, frames, trace files and the protocol all use these numbers.
package amd64

// The registers whose numbers are the same on every CPU.
const (
	RAX = iota
	RBX
	RCX
	RDX
	RSI
	RDI
	RBP
	RSP
	R8
	R9
	R10
	R11
	R12
	R13
	R14
	R15
	RIP
	EFLAGS
	CS
	SS
	DS
	ES
	FS
	GS
	NumGeneral
)

// The registers that follow the general ones.
const (
	ST0     = NumGeneral
	fctrl   = ST0 + 8
	ftag    = fctrl + 2
	XMM0    = ST0 + 16
	OrigRAX = XMM0 + 17
	FSBase  = OrigRAX + 1
	GSBase  = OrigRAX + 2
)

// RedZone is the size of the area below the stack pointer that belongs to the running function.
const RedZone = 128

// Groups is a set of register groups. A group is collected whole or not at all.
type Groups uint8

// The register groups.
const (
	PC       Groups = 1 << iota // rip alone
	General                     // rax to gs
	Bases                       // orig_rax, fs_base and gs_base
	Legacy                      // x87 and SSE
	Extended                    // AVX, AVX-512 and PKRU
	All      = PC | General | Bases | Legacy | Extended
)

// Registers holds the values of one thread. Only the groups in Has are meaningful.
type Registers struct {
	Has                     Groups
	General                 [NumGeneral]uint64
	OrigRAX, FSBase, GSBase uint64
	// Missing has bit n set if general register n has no value although its group is in Has.
	Missing uint32
	// XSave is in the standard format of XSAVE, or that of FXSAVE on a CPU without it.
	XSave []byte
}

// Word returns where a general or base register is kept, or nil for any other.
func (r *Registers) Word(n int) *uint64 {
	switch {
	case n >= 0 && n < NumGeneral:
		return &r.General[n]
	case n == OrigRAX:
		return &r.OrigRAX
	case n == FSBase:
		return &r.FSBase
	case n == GSBase:
		return &r.GSBase
	}
	return nil
}
