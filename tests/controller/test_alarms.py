from gridhelm.controller.alarms import AlarmBoard, AlarmName, Condition, listed


def test_a_flickering_condition_is_one_alarm():
    board, stale = AlarmBoard(), Condition(AlarmName.STALE_TELEMETRY, "wind")
    assert board.update([stale], 0.0) == ([stale], [])
    for step in range(1, 21):
        assert board.update([] if step % 2 else [stale], step / 2) == ([], [])
    assert board.update([], 11.0) == ([], [])
    assert board.update([], 12.0) == ([], [stale])
    assert board.standing == []
    assert board.update([stale], 12.1) == ([stale], [])


def test_subjects_are_separate_alarms_and_a_new_detail_is_not():
    board = AlarmBoard()
    board.update([Condition(AlarmName.ACK_MISSING, "old", "main")], 0.0)
    main, sea = (Condition(AlarmName.ACK_MISSING, "new", name) for name in ("main", "sea"))
    assert board.update([main, sea], 1.0) == ([sea], [])
    assert board.standing == [main, sea]


def test_a_long_list_is_cut_short():
    assert listed("abcdefg") == "a, b, c, d, e and 2 more"
