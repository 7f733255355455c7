;; Atomic-Writes: a redo log that makes several writes all or none. docs/guides/apps.md has its RPCs.
;;
;; Each transaction has 64 blocks of the log: a header, and the blocks that it will write. The header
;; is on the disk only from the commit until those are in their places.
;;
;; Memory:     0  a header for each transaction: the magic number (8), a count (8), LBAs (8 each)
;;          8192  one block, for a header on its way
;;         12288  a byte for each transaction, set if it has lost blocks and can only be ended
;;         16384  the blocks of one transaction
(module
  (import "ssd" "read" (func $read (param i64 i32 i32) (result i32)))
  (import "ssd" "write" (func $write (param i64 i32 i32) (result i32)))
  (import "ssd" "may_write" (func $may_write (param i64 i32) (result i32)))
  (import "ssd" "flush" (func $flush (result i32)))
  (import "ssd" "receive" (func $receive (param i32 i32) (result i32)))
  (import "ssd" "length" (func $length (result i32)))
  (import "ssd" "block_bytes" (func $block_bytes (result i32)))
  (import "ssd" "call" (func $call (param i32 i32 i32 i64 i32 i32) (result i64)))
  (import "ssd" "spu" (func $spu (result i32)))
  (import "ssd" "spus" (func $spus (result i32)))
  (memory (export "memory") 5)

  (global $MAGIC i64 (i64.const 0x3130_4741_4c57_4143))
  (global $SCRATCH i32 (i32.const 8192))
  (global $BLOCKS i32 (i32.const 16384))
  (global $MOST_BLOCKS i32 (i32.const 62))
  (global $MOST_TRANSACTIONS i32 (i32.const 16))
  (global $ATTACH i32 (i32.const 5))
  (global $NOT_OPEN i32 (i32.const 1))
  (global $BAD_ARGUMENT i32 (i32.const 2))
  (global $TOO_LONG i32 (i32.const 3))
  (global $ABORTED i32 (i32.const 4))

  ;; The first Open fixes it, so that no other queue can lead the commits elsewhere.
  (global $log (mut i64) (i64.const 0))
  (global $log_blocks (mut i64) (i64.const 0))
  ;; Zero until the log is open.
  (global $transactions (mut i32) (i32.const 0))
  (global $bytes (mut i32) (i32.const 0))
  ;; The first status that a step of this call has met. Every later step then does nothing.
  (global $error (mut i32) (i32.const 0))

  (func $step_read (param $lba i64) (param $blocks i32) (param $at i32)
    (br_if 0 (global.get $error))
    (global.set $error (call $read (local.get $lba) (local.get $blocks) (local.get $at))))

  (func $step_write (param $lba i64) (param $at i32)
    (br_if 0 (global.get $error))
    (global.set $error (call $write (local.get $lba) (i32.const 1) (local.get $at))))

  (func $step_may_write (param $lba i64) (param $blocks i32)
    (br_if 0 (global.get $error))
    (global.set $error (call $may_write (local.get $lba) (local.get $blocks))))

  (func $step_flush
    (br_if 0 (global.get $error))
    (global.set $error (call $flush)))

  ;; A transaction is known by the address of its header.
  (func $count (param $header i32) (result i32)
    (i32.load offset=8 (local.get $header)))

  (func $set_count (param $header i32) (param $count i32)
    (i32.store offset=8 (local.get $header) (local.get $count)))

  (func $is_spoilt (param $header i32) (result i32)
    (i32.load8_u offset=12288 (i32.div_u (local.get $header) (i32.const 512))))

  (func $forget (param $header i32) (param $is_spoilt i32)
    (call $set_count (local.get $header) (i32.const 0))
    (i32.store8 offset=12288 (i32.div_u (local.get $header) (i32.const 512)) (local.get $is_spoilt)))

  (func $target_at (param $header i32) (param $index i32) (result i32)
    (i32.add (i32.add (local.get $header) (i32.const 16))
             (i32.mul (local.get $index) (i32.const 8))))

  ;; Of its header with 0, and of its blocks from 1 on.
  (func $logged_at (param $header i32) (param $block i32) (result i64)
    (i64.add (global.get $log)
             (i64.extend_i32_u
               (i32.add (i32.div_u (local.get $header) (i32.const 8)) (local.get $block)))))

  (func $store_header (param $header i32)
    (i64.store (local.get $header) (global.get $MAGIC))
    (memory.copy (global.get $SCRATCH) (local.get $header) (i32.const 512))
    (call $step_write (call $logged_at (local.get $header) (i32.const 0)) (global.get $SCRATCH))
    (call $step_flush))

  ;; Copies a committed transaction's blocks to their places, and retires it.
  (func $apply (param $header i32) (local $index i32)
    (call $step_read (call $logged_at (local.get $header) (i32.const 1))
                     (call $count (local.get $header)) (global.get $BLOCKS))
    (loop $next
      (call $step_write
        (i64.load (call $target_at (local.get $header) (local.get $index)))
        (i32.add (global.get $BLOCKS) (i32.mul (local.get $index) (global.get $bytes))))
      (local.set $index (i32.add (local.get $index) (i32.const 1)))
      (br_if $next (i32.lt_u (local.get $index) (call $count (local.get $header)))))
    (call $step_flush)
    (call $set_count (local.get $header) (i32.const 0))
    (call $store_header (local.get $header)))

  ;; The index of the transaction's block for an LBA, or its count if it has none.
  (func $find (param $header i32) (param $lba i64) (result i32) (local $index i32)
    (block $found
      (loop $next
        (br_if $found (i32.eq (local.get $index) (call $count (local.get $header))))
        (br_if $found (i64.eq (local.get $lba)
                              (i64.load (call $target_at (local.get $header) (local.get $index)))))
        (local.set $index (i32.add (local.get $index) (i32.const 1)))
        (br $next)))
    (local.get $index))

  ;; A block that the transaction has already is edited. A failure spoils the transaction.
  (func $log_write (param $header i32) (param $lba i64) (local $index i32)
    (if (i32.or (i32.eqz (call $length)) (i32.rem_u (call $length) (global.get $bytes)))
      (then (global.set $error (global.get $BAD_ARGUMENT))))
    (call $step_may_write (local.get $lba) (i32.div_u (call $length) (global.get $bytes)))
    (block $done
      (loop $next
        (br_if $done (global.get $error))
        (br_if $done (call $receive (global.get $BLOCKS) (global.get $bytes)))
        (if (i64.lt_u (i64.sub (local.get $lba) (global.get $log)) (global.get $log_blocks))
          (then (global.set $error (global.get $BAD_ARGUMENT)) (br $done)))
        (local.set $index (call $find (local.get $header) (local.get $lba)))
        (if (i32.eq (local.get $index) (global.get $MOST_BLOCKS))
          (then (global.set $error (global.get $TOO_LONG)) (br $done)))
        (if (i32.eq (local.get $index) (call $count (local.get $header)))
          (then (call $set_count (local.get $header) (i32.add (local.get $index) (i32.const 1)))))
        (i64.store (call $target_at (local.get $header) (local.get $index)) (local.get $lba))
        (call $step_write
          (call $logged_at (local.get $header) (i32.add (local.get $index) (i32.const 1)))
          (global.get $BLOCKS))
        (local.set $lba (i64.add (local.get $lba) (i64.const 1)))
        (br $next)))
    (if (global.get $error) (then (call $forget (local.get $header) (i32.const 1)))))

  (func $commit (param $header i32) (local $index i32)
    (br_if 0 (i32.eqz (call $count (local.get $header))))
    ;; This queue may have other rights than the one that logged the blocks.
    (loop $next
      (call $step_may_write (i64.load (call $target_at (local.get $header) (local.get $index)))
                            (i32.const 1))
      (local.set $index (i32.add (local.get $index) (i32.const 1)))
      (br_if $next (i32.lt_u (local.get $index) (call $count (local.get $header)))))
    (call $step_may_write (call $logged_at (local.get $header) (i32.const 0)) (i32.const 64))
    (br_if 0 (global.get $error))
    (call $step_flush)
    (call $store_header (local.get $header))
    (call $apply (local.get $header))
    ;; Only the log knows now whether it has happened.
    (if (global.get $error) (then (global.set $transactions (i32.const 0)))))

  ;; Transactions that were under way are spoilt.
  (func $attach (param $lba i64) (param $transactions i32) (local $blocks i64) (local $header i32)
    (local.set $blocks (i64.extend_i32_u (i32.mul (local.get $transactions) (i32.const 64))))
    (if (i32.and (i64.ne (global.get $log_blocks) (i64.const 0))
                 (i32.or (i64.ne (global.get $log) (local.get $lba))
                         (i64.ne (global.get $log_blocks) (local.get $blocks))))
      (then (global.set $error (global.get $BAD_ARGUMENT))))
    (call $step_may_write (local.get $lba) (i32.wrap_i64 (local.get $blocks)))
    (br_if 0 (global.get $error))
    (loop $next
      (if (call $count (local.get $header)) (then (call $forget (local.get $header) (i32.const 1))))
      (local.set $header (i32.add (local.get $header) (i32.const 512)))
      (br_if $next (i32.lt_u (local.get $header) (global.get $SCRATCH))))
    (global.set $log (local.get $lba))
    (global.set $log_blocks (local.get $blocks))
    (global.set $transactions (local.get $transactions))
    (global.set $bytes (call $block_bytes)))

  (func $recover (param $header i32)
    (call $step_read (call $logged_at (local.get $header) (i32.const 0)) (i32.const 1)
                     (global.get $BLOCKS))
    (br_if 0 (global.get $error))
    (br_if 0 (i64.ne (i64.load (global.get $BLOCKS)) (global.get $MAGIC)))
    (br_if 0 (i32.ge_u (i32.sub (call $count (global.get $BLOCKS)) (i32.const 1))
                       (global.get $MOST_BLOCKS)))
    (memory.copy (local.get $header) (global.get $BLOCKS) (i32.const 512))
    (call $apply (local.get $header)))

  ;; Finishes what had been committed, and then tells the other SPUs where the log is.
  (func $open (param $argument i64) (local $number i32) (local $result i32)
    (br_if 0 (global.get $error))
    (loop $next
      (call $recover (i32.mul (local.get $number) (i32.const 512)))
      (local.set $number (i32.add (local.get $number) (i32.const 1)))
      (br_if $next (i32.lt_u (local.get $number) (global.get $transactions))))
    (local.set $number (i32.const 0))
    (loop $next
      (if (i32.and (i32.eqz (global.get $error)) (i32.ne (local.get $number) (call $spu)))
        (then
          (local.set $result (i32.wrap_i64
            (call $call (i32.const 0) (local.get $number) (global.get $ATTACH) (local.get $argument)
                        (i32.const 0) (i32.const 0))))
          (global.set $error (select (i32.sub (i32.const 0) (local.get $result)) (local.get $result)
                                     (i32.lt_s (local.get $result) (i32.const 0))))))
      (local.set $number (i32.add (local.get $number) (i32.const 1)))
      (br_if $next (i32.lt_u (local.get $number) (call $spus))))
    (if (global.get $error) (then (global.set $transactions (i32.const 0)))))

  (func (export "handle") (param $rpc i32) (param $argument i64) (result i32)
    (local $lba i64) (local $number i32) (local $header i32)
    (local.set $lba (i64.and (local.get $argument) (i64.const 0xffff_ffff_ffff)))
    (local.set $number (i32.wrap_i64 (i64.shr_u (local.get $argument) (i64.const 48))))
    (local.set $header (i32.mul (local.get $number) (i32.const 512)))
    (global.set $error (i32.const 0))

    (if (i32.or (i32.eqz (local.get $rpc)) (i32.eq (local.get $rpc) (global.get $ATTACH)))
      (then
        (if (i32.ge_u (i32.sub (local.get $number) (i32.const 1)) (global.get $MOST_TRANSACTIONS))
          (then (return (global.get $BAD_ARGUMENT))))
        (call $attach (local.get $lba) (local.get $number))
        (if (i32.eqz (local.get $rpc)) (then (call $open (local.get $argument))))
        (return (global.get $error))))

    (if (i32.eqz (global.get $transactions)) (then (return (global.get $NOT_OPEN))))
    ;; Only one SPU may use a transaction's part of the log.
    (if (i32.or (i32.or (i32.ge_u (local.get $number) (global.get $transactions))
                        (i32.ne (i32.rem_u (local.get $number) (call $spus)) (call $spu)))
                (i32.gt_u (local.get $rpc) (i32.const 4)))
      (then (return (global.get $BAD_ARGUMENT))))
    (if (i32.eq (local.get $rpc) (i32.const 4))
      (then (call $forget (local.get $header) (i32.const 0)) (return (i32.const 0))))
    (if (call $is_spoilt (local.get $header)) (then (global.set $error (global.get $ABORTED))))
    ;; LogWrite is 1, Commit 2, and LogWriteCommit both.
    (if (i32.and (local.get $rpc) (i32.const 1))
      (then (call $log_write (local.get $header) (local.get $lba))))
    (if (i32.and (local.get $rpc) (i32.const 2))
      (then (call $commit (local.get $header)) (call $forget (local.get $header) (i32.const 0))))
    (global.get $error)))
