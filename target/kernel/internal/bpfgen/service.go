package bpfgen

import "github.com/cilium/ebpf/asm"

// These small programs serve the server, and are no probe's. All are for raw tracepoints.

// Reader returns a program that copies kernel memory to the one element of an array, which has that
// size. Its arguments are an address and a length, and its result is 0 unless the copy faulted.
func Reader(array, size int) asm.Instructions {
	var a assembler
	a.load(u64, r3, r1, 0)
	a.load(u64, r2, r1, 8)
	a.unless(r2, asm.JLE, size, func() { a.exit(1) })
	a.emit(asm.LoadMapValue(r1, array, 0))
	a.call(asm.FnProbeReadKernel)
	a.emit(asm.Return())
	return a.code
}

// Identifier returns a program that stores two words in the one element of an array: the address
// of the current task, and its process id in the first namespace.
func Identifier(array int) asm.Instructions {
	var a assembler
	a.emit(asm.LoadMapValue(frame, array, 0))
	a.call(asm.FnGetCurrentTask)
	a.store(u64, frame, 0, r0)
	a.call(asm.FnGetCurrentPidTgid)
	a.imm(asm.RSh, r0, 32)
	a.store(u64, frame, 8, r0)
	a.exit(0)
	return a.code
}

// Reaper returns a program that removes the task that is its argument from Environment.Threads.
func Reaper(threads int) asm.Instructions {
	var a assembler
	a.load(u64, r0, r1, 0)
	a.store(u64, stack, slotKey, r0)
	a.emit(asm.LoadMapPtr(r1, threads))
	a.offset(r2, stack, slotKey)
	a.call(asm.FnMapDeleteElem)
	a.exit(0)
	return a.code
}

// Nothing returns a program that only makes an event fire.
func Nothing() asm.Instructions {
	var a assembler
	a.exit(0)
	return a.code
}
