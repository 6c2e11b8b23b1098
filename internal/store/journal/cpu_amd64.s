#include "textflag.h"

// func prefetch(p *byte)
TEXT ·prefetch(SB), NOSPLIT, $0-8
	MOVQ p+0(FP), AX
	// The assembler lacks PREFETCHW.
	BYTE $0x0F; BYTE $0x0D; BYTE $0x08             // PREFETCHW (AX)
	BYTE $0x0F; BYTE $0x0D; BYTE $0x48; BYTE $0x40 // PREFETCHW 64(AX)
	RET

// func cycles() uint64
TEXT ·cycles(SB), NOSPLIT, $0-8
	RDTSC
	SHLQ $32, DX
	ORQ  DX, AX
	MOVQ AX, ret+0(FP)
	RET

// func shortChecksum(sum uint32, data []byte) uint32
TEXT ·shortChecksum(SB), NOSPLIT, $0-36
	MOVL sum+0(FP), AX
	MOVQ data_base+8(FP), SI
	MOVQ data_len+16(FP), CX
	NOTL AX

words:
	CMPQ   CX, $8
	JB     bytes
	CRC32Q (SI), AX
	ADDQ   $8, SI
	SUBQ   $8, CX
	JMP    words

bytes:
	TESTQ  CX, CX
	JZ     done
	CRC32B (SI), AX
	INCQ   SI
	DECQ   CX
	JMP    bytes

done:
	NOTL AX
	MOVL AX, ret+32(FP)
	RET

// COPY copies CX bytes from SI to DI, adds them to the checksum in AX, and advances DI.
#define COPY(words, half, bytes, done) \
words:                \
	CMPQ   CX, $8     \
	JB     half       \
	MOVQ   (SI), DX   \
	MOVQ   DX, (DI)   \
	CRC32Q DX, AX     \
	ADDQ   $8, SI     \
	ADDQ   $8, DI     \
	SUBQ   $8, CX     \
	JMP    words      \
half:                 \
	CMPQ   CX, $4     \
	JB     bytes      \
	MOVL   (SI), DX   \
	MOVL   DX, (DI)   \
	CRC32L DX, AX     \
	ADDQ   $4, SI     \
	ADDQ   $4, DI     \
	SUBQ   $4, CX     \
bytes:                \
	TESTQ   CX, CX    \
	JZ      done      \
	MOVBLZX (SI), DX  \
	MOVB    DX, (DI)  \
	CRC32B  DX, AX    \
	INCQ    SI        \
	INCQ    DI        \
	DECQ    CX        \
	JMP     bytes     \
done:

// func shortJoin(sum uint32, dst []byte, written int, a, b, c []byte) uint32
TEXT ·shortJoin(SB), NOSPLIT, $0-116
	MOVL sum+0(FP), AX
	MOVQ dst_base+8(FP), DI
	MOVQ written+32(FP), CX
	NOTL AX
	LEAQ 1024(DI), BX
	BYTE $0x0F; BYTE $0x0D; BYTE $0x0B             // PREFETCHW (BX)
	BYTE $0x0F; BYTE $0x0D; BYTE $0x4B; BYTE $0x40 // PREFETCHW 64(BX)
	ADDQ DI, CX

written:
	CMPQ   DI, CX
	JEQ    parts
	CRC32B (DI), AX
	INCQ   DI
	JMP    written

parts:
	MOVQ a_base+40(FP), SI
	MOVQ a_len+48(FP), CX
	COPY(aWords, aHalf, aBytes, aDone)
	MOVQ b_base+64(FP), SI
	MOVQ b_len+72(FP), CX
	COPY(bWords, bHalf, bBytes, bDone)
	MOVQ c_base+88(FP), SI
	MOVQ c_len+96(FP), CX
	COPY(cWords, cHalf, cBytes, cDone)
	NOTL AX
	MOVL AX, ret+112(FP)
	RET

// func countAlikeQuickly(log []byte, size, start, sum uint32) int
TEXT ·countAlikeQuickly(SB), NOSPLIT, $0-48
	MOVQ log_base+0(FP), SI
	MOVQ log_len+8(FP), DI
	MOVL size+24(FP), R8
	MOVL start+28(FP), R9
	MOVL sum+32(FP), AX
	ADDQ SI, DI             // the end of the log
	XORQ R10, R10           // the count

record:
	LEAQ 8(SI)(R8*1), DX    // the end of the record
	CMPQ DX, DI
	JA   done
	CMPL (SI), R8
	JNE  done
	CMPL 8(SI), R9
	JNE  done
	MOVL 4(SI), R11         // the stored checksum
	PREFETCHT0 1024(SI)
	ADDQ $8, SI
	MOVQ R8, CX
	NOTL AX

words:
	CMPQ   CX, $8
	JB     half
	CRC32Q (SI), AX
	ADDQ   $8, SI
	SUBQ   $8, CX
	JMP    words

half:
	CMPQ   CX, $4
	JB     bytes
	CRC32L (SI), AX
	ADDQ   $4, SI

bytes:
	CMPQ   SI, DX
	JEQ    compare
	CRC32B (SI), AX
	INCQ   SI
	JMP    bytes

compare:
	NOTL AX
	CMPL AX, R11
	JNE  done
	MOVL R11, AX            // equal, but the next record then need not wait for this one
	INCQ R10
	JMP  record

done:
	MOVQ R10, ret+40(FP)
	RET
