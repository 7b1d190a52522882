// Package frames defines the buffer that probes write, reads it back, and stores it in trace files.
//
// One block of memory is shared by the server and all writers:
//
//	header | switches | counters | variables | per-CPU variables | aggregations |
//	writers | chunk descriptors | chunks | scratch
//
// A writer is a thread, or a CPU in the kernel. It owns one chunk at a time and appends to
// it with plain stores. A frame exists once the writer has added it to the commit word of
// the chunk's descriptor, so a writer that stops halfway leaves no trace and blocks nobody.
// Only taking a new chunk touches a cache line that other writers use.
//
// The traced program can write anywhere in the block. Sizes and shapes therefore come from
// the server's own memory, and every value read from the block is checked before use.
//
// The offsets in this file are for the code generators. Their values may change in any release.
package frames

// Offsets in the header.
const (
	// GateOffset is a 64-bit word that equals Layout.Lease while hits may record. Its low
	// half is the lease, which Linux changes when the server dies. Its high half is StopOffset.
	GateOffset = 0
	// StopOffset holds 0, or a Stop value with the tracepoint's number from bit StopShift up.
	// The first writer to set it, by compare-and-swap, wins.
	StopOffset = 4
	StopShift  = 8
	// WrapOffset is a 32-bit word that is 1 if chunks are reused.
	WrapOffset = 8
	// CountdownOffset holds 0, or CountdownArmed plus the number of frames still to record.
	CountdownOffset = 16
	CountdownArmed  = 1 << 62
	// TicketOffset counts the attempts to take a chunk. Ticket t is for chunk t mod Chunks.
	TicketOffset = 64

	// SwitchesOffset has one byte for each tracepoint number, which is 1 while it is switched off.
	SwitchesOffset = 4096
	// MaxTracepoint is the highest tracepoint number.
	MaxTracepoint = 1<<16 - 1
)

// Stop says why writers ended a run.
type Stop uint8

// The values at StopOffset.
const (
	Running Stop = iota
	StopRequested
	StopFull
	StopPassCount
	StopCountdown
	// StopCorrupt stands for any value that no writer stores.
	StopCorrupt
)

// MaxSources bounds the probes of one run.
const MaxSources = 1 << 15

// Counter names one of the 64-bit counters of a source.
type Counter int

// The counters. A hit is counted when its actions end, whether or not its frame found room.
const (
	Hits Counter = iota
	Drops
	Faults
	Passes
)

const (
	countersOffset  = SwitchesOffset + MaxTracepoint + 1
	variablesOffset = countersOffset + MaxSources*32
	perCPUOffset    = variablesOffset + MaxVariables*cacheLine
	cacheLine       = 64
	pageSize        = 4096
)

// CounterOffset locates a counter that all writers share.
func CounterOffset(source int, c Counter) int { return countersOffset + source*32 + int(c)*8 }

// Limits on trace state variables.
const (
	MaxVariables       = 1024
	MaxThreadVariables = 64
	MaxCPUVariables    = 64
	MaxAggregations    = 32
	// CPUStride separates the per-CPU variables of two CPUs.
	CPUStride = MaxCPUVariables * 8
)

// VariableOffset locates a global variable.
func VariableOffset(slot int) int { return variablesOffset + slot*cacheLine }

// CPUVariableOffset locates a per-CPU variable of CPU 0.
func CPUVariableOffset(slot int) int { return perCPUOffset + slot*8 }

// An aggregation is a hash table of groups. A group is looked for in GroupProbes entries from
// (key*GroupHash)>>GroupShift on, without wrapping. All fields start as zero.
const (
	GroupHash   = 0x9e3779b97f4a7c15
	GroupShift  = 64 - 11
	GroupProbes = 64
	GroupSize   = 576

	// GroupKey holds the key xor GroupKeyMask, so that 0 means free. The one key that this
	// cannot express has the entry GroupSpare.
	GroupKey     = 0
	GroupKeyMask = 0x8000a5a5a5a5a5a5
	GroupSum     = 8
	// GroupMax is the unsigned maximum of sample^(1<<63), and GroupMin that of its complement.
	GroupMax = 16
	GroupMin = 24
	// GroupBuckets counts samples: negative ones, zeros, then one bucket for each bit length.
	GroupBuckets = 32
	NumBuckets   = 65
	// GroupOwner has the 32-bit id of the one thread that may add to GroupOwnSum, which needs no lock.
	// The samples add up to that and GroupSum.
	GroupOwner  = GroupBuckets + 8*NumBuckets
	GroupOwnSum = GroupOwner + 8

	GroupSpare = 1<<(64-GroupShift) + GroupProbes
	// AggregationOverflow, from the table's start, counts samples whose group found no entry.
	AggregationOverflow = (GroupSpare + 1) * GroupSize
	aggregationSize     = AggregationOverflow + cacheLine
)

// Offsets in a writer's block. Addresses in it count from Layout.Base.
const (
	// WriterMagic holds Magic, so that code can tell that it has a block at all.
	WriterMagic = 0
	Magic       = 0x74707331
	WriterTID   = 4
	// WriterCursor and WriterLimit bound the free part of the chunk. Both are 0 without one.
	WriterCursor = 8
	WriterLimit  = 16
	// WriterChunk is the address of the chunk's descriptor, or of the scratch descriptor.
	WriterChunk = 24
	// WriterStackEnd is the address at which a copy of the stack last met unreadable memory.
	WriterStackEnd = 32
	// WriterBusy is non-zero from before a frame's time is read until its commit, when streaming.
	WriterBusy = 40
	// WriterTicks and WriterCPU say when the writer last knew its CPU, and its 32-bit number,
	// for code that cannot read that cheaply.
	WriterTicks = 48
	WriterCPU   = 56
	// WriterBrisk is a byte that says that its last two hits were too close for a move between them.
	WriterBrisk = 60
	// WriterPrivate starts 64 bytes that the target may use as it likes.
	WriterPrivate = 64
	// WriterVariables starts the per-thread variables.
	WriterVariables = 128
	// WriterSpare starts room that generated code may use during a hit.
	WriterSpare = WriterVariables + MaxThreadVariables*8
	// WriterHits starts the writer's own Hits counters for the first WriterSources sources.
	WriterHits    = WriterSpare + 320
	WriterSources = (WriterSize - WriterHits) / 8
	WriterSize    = pageSize
)

// Offsets in a chunk's descriptor.
const (
	// ChunkCommit holds the bytes used, shifted left by CommitShift, plus the number of frames.
	// A chunk can be as large as the largest frame, 16 MiB, and yet be filled with the smallest.
	ChunkCommit = 0
	CommitShift = 21
	// ChunkState is a 32-bit word. A writer takes a ChunkFree chunk by compare-and-swap,
	// clears its commit word, and later leaves it in the state Layout.Released.
	ChunkState     = 8
	DescriptorSize = cacheLine
)

// The states of a chunk.
const (
	ChunkFree = iota
	ChunkOwned
	ChunkUnread
)

// Offsets in a frame's header.
const (
	FrameTime   = 0  // 64 bits, in the target's ticks
	FrameTID    = 8  // 32 bits
	FrameCPU    = 12 // 16 bits, of which CPUMask count
	FrameSource = 14 // 16 bits
	FrameHeader = 16
	CPUMask     = 0xfff
)

// Config is what a buffer's layout depends on.
type Config struct {
	// Size is the room for frames, in bytes.
	Size int
	// LargestFrame is the size of the largest Shape known so far.
	LargestFrame int
	Writers      int
	// CPUs is one more than the highest CPU number.
	CPUs         int
	Aggregations int
	// Streaming makes writers leave chunks for a Drain instead of overwriting them.
	Streaming bool
}

// Layout locates the parts whose place depends on a Config.
type Layout struct {
	Config
	// Base is the block's address as writers see it. The target sets it, and Lease.
	Base  uint64
	Lease uint32

	ChunkSize, Chunks int
	// Released is the state in which a writer leaves a chunk.
	Released int
	// Attempts is how many tickets a writer draws before it drops a frame.
	// One for a chunk that is unread counts as UnreadAttempts.
	Attempts, UnreadAttempts int

	WritersOffset, DescriptorsOffset, ChunksOffset int
	// A dropped frame is written to ScratchOffset and committed to ScratchDescriptor,
	// so that the actions of its hit need no second form.
	ScratchOffset, ScratchDescriptor int
	// Total is the size of the block.
	Total int

	aggregationsOffset int
}

const (
	wantedChunks = 2048
	maxChunkSize = 64 << 10
)

// NewLayout lays a buffer out. CPUs is rounded up to a power of two.
func NewLayout(c Config) Layout {
	cpus := 1
	for cpus < c.CPUs {
		cpus *= 2
	}
	c.CPUs = cpus
	l := Layout{Config: c, aggregationsOffset: perCPUOffset + cpus*CPUStride}
	l.WritersOffset = roundUp(l.aggregationsOffset+c.Aggregations*aggregationSize, pageSize)
	l.ScratchDescriptor = l.WritersOffset + c.Writers*WriterSize
	l.DescriptorsOffset = l.ScratchDescriptor + DescriptorSize
	mostChunks := c.Size / l.leastChunkSize()
	l.ChunksOffset = roundUp(l.DescriptorsOffset+mostChunks*DescriptorSize, pageSize)
	l.Total = roundUp(l.ChunksOffset+c.Size+max(c.LargestFrame, maxChunkSize)+cacheLine, pageSize)
	if c.Streaming {
		l.Released = ChunkUnread
	}
	l.divide(c.LargestFrame)
	return l
}

func (l *Layout) leastChunkSize() int {
	return min(max(l.Size/wantedChunks, FrameHeader), maxChunkSize)
}

// divide cuts the room for frames into chunks: many, so that idle writers hold little, yet
// each a whole number of the largest frame, and several of them where the buffer allows.
func (l *Layout) divide(largest int) {
	l.LargestFrame = max(largest, FrameHeader)
	perChunk := roundUp(l.leastChunkSize(), l.LargestFrame) / l.LargestFrame
	perChunk = max(perChunk, min(8, l.Size/l.LargestFrame/64, 8*maxChunkSize/l.LargestFrame))
	l.ChunkSize = perChunk * l.LargestFrame
	l.ScratchOffset = (l.Total - max(l.LargestFrame, maxChunkSize)) &^ (cacheLine - 1)
	l.Chunks = min(l.Size, l.ScratchOffset-l.ChunksOffset) / l.ChunkSize
	// Idle writers' chunks must be passed over, but searching a backlog would only slow the program.
	l.Attempts, l.UnreadAttempts = l.Chunks, l.Chunks/8+1
}

// Holds reports whether frames of that size can be written without a Regroup.
func (l *Layout) Holds(frameSize int) bool {
	return frameSize <= l.ChunkSize && frameSize <= l.Total-l.ScratchOffset
}

// AggregationOffset locates an aggregation's table.
func (l *Layout) AggregationOffset(slot int) int { return l.aggregationsOffset + slot*aggregationSize }

// WriterOffset locates a writer's block.
func (l *Layout) WriterOffset(writer int) int { return l.WritersOffset + writer*WriterSize }

func (l *Layout) descriptor(chunk int) int { return l.DescriptorsOffset + chunk*DescriptorSize }
func (l *Layout) chunk(chunk int) int      { return l.ChunksOffset + chunk*l.ChunkSize }

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }
