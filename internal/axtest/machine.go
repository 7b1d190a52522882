package axtest

import (
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/ir"
)

// Region is readable memory, with none just before or after it.
type Region struct {
	Addr uint64
	Data []byte
}

// End is the first address after the region.
func (r Region) End() uint64 { return r.Addr + uint64(len(r.Data)) }

// Machine is an agentexpr.Machine made of plain values.
type Machine struct {
	Regs     amd64.Registers
	Regions  []Region
	Contexts map[ir.VariableKind]uint64
	// Reading, if not nil, is told of each attempt to read memory.
	Reading func(addr uint64, size int)
}

// Registers implements agentexpr.Machine.
func (m *Machine) Registers() *amd64.Registers { return &m.Regs }

// ReadMemory implements agentexpr.Machine.
func (m *Machine) ReadMemory(addr uint64, buf []byte) int {
	if m.Reading != nil {
		m.Reading(addr, len(buf))
	}
	for _, r := range m.Regions {
		if r.Addr <= addr && addr < r.End() {
			return copy(buf, r.Data[addr-r.Addr:])
		}
	}
	return 0
}

// Context implements agentexpr.Machine.
func (m *Machine) Context(kind ir.VariableKind) uint64 { return m.Contexts[kind] }
