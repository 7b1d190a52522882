// Package plan stores tracepoint definitions so that they can be run on another process, or after
// a reboot, with no GDB. Every address in them is kept as a file's build ID and an address in
// that file. docs/plans.md describes the format.
package plan

import (
	"encoding/hex"
	"fmt"
	"strconv"
)

// Version rises when an older reader would go wrong.
const Version = 1

// Plan is the content of a plan file.
type Plan struct {
	Version int `json:"tpserver_plan"`
	// Kernel tells a plan for a kernel from one for a process.
	Kernel bool `json:"kernel,omitempty"`
	// Files has only those that some address refers to.
	Files []File `json:"files"`
	// BufferSize is 0 for the default.
	BufferSize int        `json:"buffer_size,omitempty"`
	User       string     `json:"user,omitempty"`
	Notes      string     `json:"notes,omitempty"`
	Variables  []variable `json:"variables,omitempty"`
	Locations  []Location `json:"locations"`
}

// File is a program, a library, a kernel or a kernel module.
type File struct {
	// Path is where it was. It serves for messages, and to recognise another build of a library.
	Path    string `json:"path"`
	BuildID string `json:"build_id"`
	Main    bool   `json:"main,omitempty"`
}

// address is a link-time address in one of the Files, counted from 1. With File 0 it is a plain number.
type address struct {
	File   int  `json:"file,omitempty"`
	Offset word `json:"offset"`
}

// relocation is an address that starts At bytes into some bytecode or source text.
type relocation struct {
	At int `json:"at"`
	address
}

type variable struct {
	Number  int     `json:"number"`
	Name    string  `json:"name"`
	Initial address `json:"initial"`
	Builtin bool    `json:"builtin,omitempty"`
}

// Location is one address of a tracepoint.
type Location struct {
	Number      int         `json:"tracepoint"`
	Address     address     `json:"address"`
	Enabled     bool        `json:"enabled"`
	FastLength  int         `json:"fast_length,omitempty"`
	Static      bool        `json:"static,omitempty"`
	PassCount   uint64      `json:"pass_count,omitempty"`
	StepCount   uint64      `json:"step_count,omitempty"`
	Watch       *memory     `json:"watch,omitempty"`
	Condition   *expression `json:"condition,omitempty"`
	Actions     []action    `json:"actions,omitempty"`
	StepActions []action    `json:"step_actions,omitempty"`
	Sources     []source    `json:"source,omitempty"`
}

// action has one of its fields set.
type action struct {
	// Registers has names, separated by spaces, because numbers depend on the processor.
	Registers  string      `json:"registers,omitempty"`
	Memory     *memory     `json:"memory,omitempty"`
	Expression *expression `json:"expression,omitempty"`
	MarkerData bool        `json:"marker_data,omitempty"`
}

type memory struct {
	// Base names the register that the address is added to, if any.
	Base string `json:"base,omitempty"`
	address
	Length uint64 `json:"length"`
}

type expression struct {
	Code      bytecode     `json:"code"`
	Addresses []relocation `json:"addresses,omitempty"`
}

type source struct {
	Kind      string       `json:"kind"`
	Text      string       `json:"text"`
	Addresses []relocation `json:"addresses,omitempty"`
}

// word is written as a hexadecimal string, which tools that read numbers as doubles leave whole.
type word uint64

func (w word) MarshalText() ([]byte, error) { return fmt.Appendf(nil, "%#x", uint64(w)), nil }

func (w *word) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 0, 64)
	if err != nil {
		return fmt.Errorf("%q is not an address", text)
	}
	*w = word(n)
	return nil
}

type bytecode []byte

func (b bytecode) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, b), nil }

func (b *bytecode) UnmarshalText(text []byte) (err error) {
	*b, err = hex.AppendDecode(nil, text)
	return err
}
