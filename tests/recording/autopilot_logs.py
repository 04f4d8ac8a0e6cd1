"""Writes small logs as PX4, ArduPilot and TI's Visualizer do."""

import struct

import numpy as np
from pyulog import ULog

from riod.bench.emulators.radar_firmware import encode_frame
from riod.drivers.radar.profile import load_profile

PROFILE = load_profile("awr1843-indoor.cfg")
Z_DOWN = np.array([1, -1, -1])
_ULOG_CODES = {
    "uint64_t": "Q",
    "int32_t": "i",
    "float": "f",
    "uint8_t": "B",
    "int8_t": "b",
    "double": "d",
}
_VELOCITY = "float vel_n_m_s;float vel_e_m_s;float s_variance_m_s;uint8_t vel_ned_valid;"
_ULOG_FORMATS = {
    "sensor_combined": "float[3] gyro_rad;int32_t accelerometer_timestamp_relative;"
    "float[3] accelerometer_m_s2;",
    "sensor_baro": "float pressure;",
    "vehicle_air_data": "float baro_pressure_pa;",
    "distance_sensor": "float min_distance;float max_distance;float current_distance;"
    "int8_t signal_quality;uint8_t orientation;",
    "sensor_gps": "double latitude_deg;double longitude_deg;double altitude_msl_m;float eph;"
    "float epv;uint8_t fix_type;" + _VELOCITY,
    "vehicle_gps_position": "int32_t lat;int32_t lon;int32_t alt;float eph;float epv;"
    "uint8_t fix_type;" + _VELOCITY,
    "sensor_mag": "float x;float y;float z;",
}
_DATAFLASH_FORMATS = {
    "IMU": ("QBffffffBB", "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ,GH,AH"),
    "ACC": ("QBQfff", "TimeUS,I,SampleUS,AccX,AccY,AccZ"),
    "GYR": ("QBQfff", "TimeUS,I,SampleUS,GyrX,GyrY,GyrZ"),
    "BARO": ("QBfB", "TimeUS,I,Press,Health"),
    "RFND": ("QBCBBb", "TimeUS,Instance,Dist,Stat,Orient,Quality"),
    "GPS": ("QBBLLeff", "TimeUS,I,Status,Lat,Lng,Alt,Spd,GCrs"),
    "GPA": ("QBCCC", "TimeUS,I,HAcc,VAcc,SAcc"),
    "ATT": ("Qff", "TimeUS,Roll,Pitch"),
}


def ulog(rows):
    """Each row is a time in seconds, a topic, its instance, and its fields' values."""

    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    data, ids, codes = [b"ULog\x01\x12\x35\x01" + bytes(8)], {}, {}
    for name, fields in _ULOG_FORMATS.items():
        data.append(message("F", f"{name}:uint64_t timestamp;{fields}".encode()))
        types = (field.split()[0].rstrip("]").partition("[") for field in fields.split(";")[:-1])
        codes[name] = "<HQ" + "".join(count + _ULOG_CODES[kind] for kind, _, count in types)
    for time_s, name, instance, *values in sorted(rows, key=lambda row: row[0]):
        if (name, instance) not in ids:
            ids[name, instance] = len(ids)
            data.append(message("A", struct.pack("<BH", instance, len(ids) - 1) + name.encode()))
        body = struct.pack(codes[name], ids[name, instance], round(1e6 * time_s), *values)
        data.append(message("D", body))
        if len(data) % 10 == 0:
            data.append(message("S", ULog.SYNC_BYTES))
    return b"".join(data)


def dataflash(rows):
    """Each row is a time in seconds, a message's name, and its other fields' values."""
    data, layouts = [], {}
    definitions = {"FMT": ("BBnNZ", "Type,Length,Name,Format,Columns")} | _DATAFLASH_FORMATS
    for number, (name, (codes, columns)) in enumerate(definitions.items(), 0x80):
        sizes = str.maketrans({"C": "H", "L": "i", "e": "i", "n": "4s", "N": "16s", "Z": "64s"})
        layout = struct.Struct("<" + codes.translate(sizes))
        layouts[name] = bytes([0xA3, 0x95, number]), layout
        texts = (text.encode() for text in (name, codes, columns))
        data.append(layouts["FMT"][0] + layouts["FMT"][1].pack(number, layout.size + 3, *texts))
    for time_s, name, *values in sorted(rows, key=lambda row: row[0]):
        head, layout = layouts[name]
        data.append(head + layout.pack(round(1e6 * time_s), *values))
    return b"".join(data)


def frames(scans, first_number=700, counter_s=19.0, period_s=PROFILE.frame_period_s):
    """One frame for each table of points, with Doppler in the profile's steps."""
    step = PROFILE.doppler_step_mps
    result = []
    for n, points in enumerate(scans):
        points = np.array(points, np.float32)
        points[:, 3] = np.round(points[:, 3] / step) * step
        processing_s = 0.002 + 1e-3 * (n % 3)
        cycles = round((counter_s + n * period_s + processing_s) * 200e6)
        result.append(encode_frame(PROFILE, points, first_number + n, cycles, processing_s))
    return result
