# Shapes that come from assembly. Tests find the labels by name.
	.macro begin name
	.p2align 4
	.globl \name
	.type \name, @function
\name:
	.endm
	.macro end name
	.size \name, . - \name
	.endm

	.text
begin _start
	xor %eax, %eax
fallen_into:
	syscall
after_syscall:
	call skips_lock
after_call:
	ret
padding:
	.p2align 4
after_padding:
	hlt
end _start

begin skips_lock
	test %edi, %edi
	je unlocked
locked:
	lock
unlocked:
	incl (%rsi)
	ret
end skips_lock

begin bad_opcode
	ret
	.byte 0x06, 0xc3
end bad_opcode

begin overruns
	ret
	.byte 0xb8
end overruns

# The data in these two decodes as instructions.
begin loads_data
	mov 1f(%rip), %eax
	ret
1:	.byte 0x50, 0x51, 0x52, 0xc3
end loads_data

begin indexes_data
	lea 1f(%rip), %rdx
	movzbl (%rdx,%rdi), %eax
	ret
1:	.byte 0x50, 0x51, 0x52, 0xc3
end indexes_data

begin two_readings
	jmp 1f + 1
1:	mov $0xc3c3c3c3, %eax
	ret
end two_readings

begin runs_nop
	jmp *%rdi
live_nop:
	nop
	ret
end runs_nop

begin checks
	cmp %rdx, %rcx
check_fails:
	jb skips_lock
end checks

begin copies
	rep movsb
copy_returns:
	ret
end copies

begin holds_landing_pad
	.cfi_startproc
	.cfi_lsda 0x1b, .Llsda
	xor %eax, %eax
landing_pad:
	ret
	.cfi_endproc
end holds_landing_pad

# Nothing describes these, and data lies between them.
begin calls_undescribed
	call undescribed
	ret
end calls_undescribed
stray_data:
	.byte 0x06, 0x00, 0x00
undescribed:
	xor %eax, %eax
	ret

	.section .gcc_except_table, "a"
.Llsda:
	.byte 0xff, 0xff, 0x01, 4
	.uleb128 0, 2, landing_pad - holds_landing_pad, 0
